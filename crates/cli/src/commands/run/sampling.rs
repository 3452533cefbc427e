//! This side of the channels. One thread hands them to the processes that ask, and another follows those until they end.

use super::followed::{Followed, Link, Orders};
use super::options::Options;
use super::signals::spawn;
use crate::failure::{Failure, tell};
use snugalloc::SnugAlloc;
use snugalloc::profile::pprof::Profile;
use snugalloc::profile::{Address, Namer, Server, Wishes};
use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// With no profile, the samples only tell when the peak is.
const PEAK_INTERVAL: usize = 16 << 10;
/// The time between two looks at all processes. A file that is deleted sooner after its first sample may be missed.
const PAUSE: Duration = Duration::from_millis(20);
/// It grows by this for each child, whose look takes some microseconds.
const PAUSE_FOR_A_CHILD: Duration = Duration::from_micros(500);
/// A request that comes before the first process's id is known looks for that so often. The program is waiting meanwhile.
const PAUSE_FOR_THE_ID: Duration = Duration::from_micros(500);

enum Event {
    Joined(Followed),
    Failed(Failure),
    /// The program has ended.
    Ended,
}

struct Shared {
    first: Arc<Link>,
    /// Its id, once it has been started. Relaxed: a request that comes sooner waits for it.
    process: AtomicU32,
    /// By their ids.
    children: Mutex<HashMap<u32, Arc<Link>>>,
}

/// What came of a run.
#[derive(Default)]
pub struct Sampled {
    /// That of the first process.
    pub profile: Option<Profile>,
    /// How many other processes have one.
    pub children: usize,
    pub failures: Vec<Failure>,
}

pub struct Sampling {
    shared: Arc<Shared>,
    address: Option<Address>,
    events: Sender<Event>,
    follower: JoinHandle<Sampled>,
}

/// Each child takes two descriptors. The program has been started, so it does not inherit the higher limit.
fn allow_all_descriptors() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the limit is plain numbers.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
        }
    }
}

impl Sampling {
    /// These are the full paths of the `profile` and the `snapshot`.
    pub fn start(
        options: &Options,
        profile: Option<PathBuf>,
        snapshot: Option<&PathBuf>,
    ) -> io::Result<Self> {
        let is_at_peak = options.at_peak && snapshot.is_some();
        let interval = match profile {
            Some(_) => options.sample.unwrap_or(SnugAlloc::DEFAULT_SAMPLE_BYTES),
            None if is_at_peak => PEAK_INTERVAL,
            None => 0,
        };
        let wishes = Wishes {
            interval,
            is_at_peak,
            will_ask: options.will_ask(),
            signal: options.on_signal.unwrap_or(0),
        };
        let run = RandomState::new().hash_one(std::process::id());
        let orders = Orders { profile, keep: options.keep, is_at_peak: options.at_peak, run };
        let first = Followed::first(wishes, &orders, snapshot)?;
        let shared =
            Arc::new(Shared { first: first.link.clone(), process: 0.into(), children: Mutex::default() });
        let (events, heard) = mpsc::channel();

        // Without children, it is only needed by a program that becomes another user.
        let server = options
            .needs_channel()
            .then(Server::new)
            .filter(|it| it.is_ok() || options.children)
            .transpose()?;
        let address = server.as_ref().map(Server::address);
        if let Some(server) = server {
            let (shared, events, wishes) =
                (shared.clone(), events.clone(), options.children.then_some(wishes));
            spawn(
                move || while server.serve(|process| shared.file_for(process, wishes, &events)).is_ok() {},
            )?;
        }
        let (own, every) = (shared.clone(), options.every);
        let follower = spawn(move || own.follow(first, &orders, every, &heard))?;
        Ok(Sampling { shared, address, events, follower })
    }

    /// Where the first process can open its channel.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.shared.first.file.as_raw_fd()).into()
    }

    /// Where any process can ask for its own.
    pub fn address(&self) -> Option<Address> {
        self.address
    }

    /// The first process has been started.
    pub fn begin(&self, process: u32) {
        allow_all_descriptors();
        self.shared.process.store(process, Relaxed);
    }

    pub fn first(&self) -> Arc<Link> {
        self.shared.first.clone()
    }

    /// Asks every process for a report.
    pub fn ask(&self) {
        self.shared.ask();
    }

    /// Saves the last profiles, also of any child that is still running.
    pub fn finish(self) -> Sampled {
        _ = self.events.send(Event::Ended);
        self.follower.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Shared {
    fn children(&self) -> MutexGuard<'_, HashMap<u32, Arc<Link>>> {
        self.children.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ask(&self) {
        self.children().values().chain([&self.first]).for_each(|link| link.channel.ask());
    }

    /// The channel's file of a `process`. After `exec` it gets the same again. Children get one only if there are `wishes`.
    fn file_for(&self, process: u32, wishes: Option<Wishes>, events: &Sender<Event>) -> Option<Arc<File>> {
        while self.process.load(Relaxed) == 0 {
            thread::sleep(PAUSE_FOR_THE_ID);
        }
        if process == self.process.load(Relaxed) {
            return Some(self.first.file.clone());
        }
        if let Some(known) = self.children().get(&process).filter(|known| !known.has_ended()) {
            return Some(known.file.clone());
        }
        let failure =
            |error: io::Error| Failure::of("snug", format_args!("cannot profile process {process}: {error}"));
        match Followed::child(wishes?, process) {
            Ok(child) => {
                let file = child.link.file.clone();
                self.children().insert(process, child.link.clone());
                events.send(Event::Joined(child)).ok().map(|()| file)
            }
            // It has been killed meanwhile.
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => events.send(Event::Failed(failure(error))).ok().and(None),
        }
    }

    /// Asks for reports `every` so often, and saves all that come, until the program has ended.
    fn follow(
        &self,
        mut first: Followed,
        orders: &Orders,
        every: Option<Duration>,
        events: &Receiver<Event>,
    ) -> Sampled {
        let (mut namer, mut sampled, mut children) =
            (Namer::default(), Sampled::default(), Vec::<Followed>::new());
        let (mut due, mut is_over) = (every.map(|every| Instant::now() + every), false);
        while !is_over {
            let next = Instant::now() + PAUSE + PAUSE_FOR_A_CHILD * children.len() as u32;
            let next = due.map_or(next, |due| due.min(next));
            while !is_over {
                match events.recv_timeout(next.saturating_duration_since(Instant::now())) {
                    Ok(Event::Joined(child)) => children.push(child),
                    Ok(Event::Failed(failure)) => sampled.failures.push(failure),
                    Ok(Event::Ended) | Err(RecvTimeoutError::Disconnected) => is_over = true,
                    Err(RecvTimeoutError::Timeout) => break,
                }
            }
            first.process = self.process.load(Relaxed);
            let ended: Vec<Followed> =
                children.extract_if(.., |child| is_over || child.link.has_ended()).collect();
            for followed in children.iter_mut().chain([&mut first]) {
                followed.look(orders, &mut namer).unwrap_or_else(tell);
            }
            for mut child in ended {
                child.look(orders, &mut namer).unwrap_or_else(tell);
                match child.finish(orders, &mut namer) {
                    Ok(profile) => sampled.children += usize::from(profile.is_some()),
                    Err(failure) => sampled.failures.push(failure),
                }
                self.children().retain(|_, link| !Arc::ptr_eq(link, &child.link));
            }
            if let Some((late, every)) = due.zip(every).filter(|&(due, _)| due <= Instant::now() && !is_over)
            {
                self.ask();
                due = Some((late + every).max(Instant::now() + every / 2));
            }
        }
        sampled.profile = first.finish(orders, &mut namer).unwrap_or_else(|failure| {
            sampled.failures.push(failure);
            None
        });
        sampled
    }
}
