//! Handing a file to a process that asks for it. The socket has no path, so a process reaches it as any user, from any root
//! folder, and with no descriptor that it would have to keep. Anybody can reach it, so each side shows a secret.

use core::ffi::{c_int, c_void};
use core::mem::zeroed;
use core::time::Duration;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Hex digits.
type Word = [u8; 16];

/// A server answers at once, unless it has been stopped.
const PATIENCE: Duration = Duration::from_secs(2);

/// The socket's name, the secret of a request, and that of an answer.
#[derive(Clone, Copy, Debug)]
pub struct Address([Word; 3]);

/// Credentials are the ids of a process, its user and its group.
const CREDENTIAL_WORDS: usize = 3;

/// Room for one control message: credentials, or a descriptor.
#[repr(C)]
struct Control {
    head: libc::cmsghdr,
    data: [c_int; CREDENTIAL_WORDS],
}

/// One datagram, with what goes along with it.
struct Message {
    text: Word,
    peer: libc::sockaddr_un,
    peer_len: libc::socklen_t,
    control: Control,
}

impl Message {
    fn new(text: Word) -> Self {
        // SAFETY: all fields are plain numbers.
        Message { text, ..unsafe { zeroed() } }
    }

    /// Has `call` send or receive the message, with `control_len` bytes of its control message.
    fn pass(&mut self, control_len: usize, call: impl Fn(&mut libc::msghdr) -> isize) -> io::Result<()> {
        let mut part = libc::iovec { iov_base: self.text.as_mut_ptr().cast(), iov_len: self.text.len() };
        // SAFETY: all fields are numbers or pointers.
        let mut header: libc::msghdr = unsafe { zeroed() };
        (header.msg_name, header.msg_namelen) = ((&raw mut self.peer).cast::<c_void>(), self.peer_len);
        (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
        (header.msg_control, header.msg_controllen) = ((&raw mut self.control).cast(), control_len as _);
        while call(&mut header) < 0 {
            let error = io::Error::last_os_error();
            if error.kind() != ErrorKind::Interrupted {
                return Err(error);
            }
        }
        self.peer_len = header.msg_namelen;
        Ok(())
    }

    /// The next one. There is room for `words` of its control message, and the system closes any descriptor beyond those.
    fn receive(socket: &UnixDatagram, words: usize) -> io::Result<Self> {
        let mut message = Message { peer_len: size_of::<libc::sockaddr_un>() as _, ..Message::new([0; _]) };
        // SAFETY: the header leads to places of the lengths that it gives.
        let call =
            |header: &mut _| unsafe { libc::recvmsg(socket.as_raw_fd(), header, libc::MSG_CMSG_CLOEXEC) };
        message.pass(control_len(words), call).map(|()| message)
    }

    /// The first word of its control message, if that is of this `kind`.
    fn first_of(&self, kind: c_int) -> Option<c_int> {
        let Control { head, data } = &self.control;
        (head.cmsg_level == libc::SOL_SOCKET && head.cmsg_type == kind).then_some(data[0])
    }
}

fn control_len(words: usize) -> usize {
    size_of::<libc::cmsghdr>() + words * size_of::<c_int>()
}

impl Address {
    /// Reads what [`text`](Self::text) gave.
    #[must_use]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (words, []) = text.as_chunks() else { return None };
        words.try_into().ok().map(Address)
    }

    /// For an environment variable.
    #[must_use]
    pub fn text(&self) -> &[u8] {
        self.0.as_flattened()
    }

    /// This process's file, if the server is there and has one for it. It does not allocate.
    #[must_use]
    pub fn ask(&self) -> Option<File> {
        let ([name, request, answer], socket) = (self.0, UnixDatagram::unbound().ok()?);
        // SAFETY: an address is plain numbers. One that has only its family makes the system choose a name.
        unsafe {
            let own = libc::sockaddr_un { sun_family: libc::AF_UNIX as _, ..zeroed() };
            libc::bind(socket.as_raw_fd(), (&raw const own).cast(), size_of::<libc::sa_family_t>() as _);
        }
        socket.connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
        socket.set_write_timeout(Some(PATIENCE)).and(socket.set_read_timeout(Some(PATIENCE))).ok()?;
        super::with_no_signals(|| socket.send(&request)).ok()?;
        let message = Message::receive(&socket, 1).ok()?;
        // SAFETY: the system has just made the descriptor for us.
        let file =
            message.first_of(libc::SCM_RIGHTS).map(|descriptor| unsafe { File::from_raw_fd(descriptor) });
        file.filter(|_| message.text == answer)
    }
}

/// The side that has the files.
#[derive(Debug)]
pub struct Server {
    socket: UnixDatagram,
    address: Address,
}

impl Server {
    /// # Errors
    /// The system gives no socket, or no random bytes.
    pub fn new() -> io::Result<Self> {
        let mut words: [Word; 3] = [[0; _]; _];
        io::Read::read_exact(&mut File::open("/dev/urandom")?, words.as_flattened_mut())?;
        let address = Address(words.map(|word| word.map(|byte| b"0123456789abcdef"[usize::from(byte % 16)])));
        let (socket, on) =
            (UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(address.0[0])?)?, 1 as c_int);
        // SAFETY: the option takes one number. It has each request tell which process sent it.
        let status = unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_PASSCRED,
                (&raw const on).cast(),
                size_of_val(&on) as _,
            )
        };
        if status == 0 { Ok(Server { socket, address }) } else { Err(io::Error::last_os_error()) }
    }

    /// Where it is asked.
    #[must_use]
    pub fn address(&self) -> Address {
        self.address
    }

    /// Waits for a request, and answers it with the file, if any, that `file_for` gives for the id of its process.
    ///
    /// # Errors
    /// The socket has failed.
    pub fn serve<F: AsRawFd>(&self, file_for: impl FnOnce(u32) -> Option<F>) -> io::Result<()> {
        let ([_, request, answer], asked) =
            (self.address.0, Message::receive(&self.socket, CREDENTIAL_WORDS)?);
        let Some(process) = asked.first_of(libc::SCM_CREDENTIALS).filter(|_| asked.text == request) else {
            return Ok(());
        };
        let (file, mut message) = (file_for(process.cast_unsigned()), Message { text: answer, ..asked });
        let Control { head, data } = &mut message.control;
        (head.cmsg_type, head.cmsg_len) = (libc::SCM_RIGHTS, control_len(1) as _);
        data[0] = file.as_ref().map_or(-1, F::as_raw_fd);
        // SAFETY: the header leads to places of the lengths that it gives.
        let call =
            |header: &mut _| unsafe { libc::sendmsg(self.socket.as_raw_fd(), header, libc::MSG_DONTWAIT) };
        // The process may have ended meanwhile.
        _ = message.pass(if file.is_some() { control_len(1) } else { 0 }, call);
        Ok(())
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use std::io::Read;

    #[test]
    fn a_file_passes_only_between_those_who_know_the_secrets() {
        let server = Server::new().unwrap();
        let Address([name, request, answer]) = Address::parse(server.address().text()).unwrap();
        let ask = |address: Address, has_file: bool| {
            let is_us = |process: u32| process == std::process::id();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    server
                        .serve(|process| File::open("/dev/zero").ok().filter(|_| has_file && is_us(process)))
                });
                address.ask().map(|mut file| file.read(&mut [1; 3]).unwrap())
            })
        };
        assert_eq!([ask(server.address(), true), ask(server.address(), false)], [Some(3), None]);
        assert_eq!(ask(Address([name, request, request]), true), None);
        UnixDatagram::unbound().unwrap().send_to_addr(&answer, &server.socket.local_addr().unwrap()).unwrap();
        server.serve(|_| -> Option<File> { panic!("a stranger was served") }).unwrap();
    }
}
