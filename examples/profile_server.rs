//! A service that leaks, and serves its own heap profile on the loopback address.
//!
//! ```sh
//! cargo run --release --features profile --example profile_server -- 6060
//! curl -o heap.pb.gz http://127.0.0.1:6060/heap && snug top heap.pb.gz
//! go tool pprof -top http://127.0.0.1:6060/heap
//! ```

use snugalloc::SnugAlloc;
use std::error::Error;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

#[global_allocator]
static ALLOCATOR: SnugAlloc = SnugAlloc::new();

/// The service's own work. Its log is never trimmed, until it has 256 MiB.
#[inline(never)]
fn keep_a_log() {
    let mut log: Vec<String> = Vec::new();
    for request in 0..256 * 1024 {
        log.push(format!("request {request:>1016}"));
        if request % 1024 == 0 {
            thread::sleep(Duration::from_millis(50));
        }
    }
    loop {
        thread::park();
    }
}

fn answer(path: &str, body: &mut Vec<u8>) -> io::Result<&'static str> {
    match path {
        "/heap" => ALLOCATOR.write_profile(body)?,
        "/peak" => ALLOCATOR.write_peak_profile(body)?,
        "/stats" => writeln!(body, "{}", ALLOCATOR.stats())?,
        "/start" => ALLOCATOR.start_profile(SnugAlloc::DEFAULT_SAMPLE_BYTES)?,
        "/stop" => ALLOCATOR.stop_profile(),
        _ => return writeln!(body, "Try /heap, /peak, /stats, /start or /stop.").map(|()| "404 Not Found"),
    }
    Ok("200 OK")
}

/// As little of HTTP as curl and pprof need. A real service has a route in its own framework.
fn serve(mut client: &TcpStream) -> io::Result<()> {
    client.set_read_timeout(Some(Duration::from_secs(5)))?;
    client.set_write_timeout(Some(Duration::from_secs(5)))?;
    let lines = BufReader::new(client.take(8192)).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let path = head.first().and_then(|request| request.split([' ', '?']).nth(1)).unwrap_or_default();
    let mut body = Vec::new();
    let status =
        answer(path, &mut body).or_else(|error| writeln!(body, "{error}").map(|()| "409 Conflict"))?;
    write!(client, "HTTP/1.0 {status}\r\nContent-Length: {}\r\n\r\n", body.len())?;
    client.write_all(&body)
}

fn main() -> Result<(), Box<dyn Error>> {
    let port: u16 = std::env::args().nth(1).map_or(Ok(6060), |port| port.parse())?;
    ALLOCATOR.start_profile(SnugAlloc::DEFAULT_SAMPLE_BYTES)?;
    // A profile names the program's files and functions, so only this machine may ask.
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    println!("http://{}/heap", listener.local_addr()?);
    thread::spawn(keep_a_log);
    for client in listener.incoming() {
        if let Err(error) = client.and_then(|client| serve(&client)) {
            eprintln!("{error}");
        }
    }
    Ok(())
}
