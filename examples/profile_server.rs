//! A service that leaks, and serves its own heap profile on the loopback address.
//!
//! ```sh
//! cargo run --release --features profile --example profile_server -- 6060
//! curl -o heap.pb.gz http://127.0.0.1:6060/heap && snug top heap.pb.gz
//! go tool pprof -top http://127.0.0.1:6060/heap
//! ```

mod http;

use snugalloc::SnugAlloc;
use std::error::Error;
use std::io::{self, Write};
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

fn main() -> Result<(), Box<dyn Error>> {
    let port: u16 = std::env::args().nth(1).map_or(Ok(6060), |port| port.parse())?;
    ALLOCATOR.start_profile(SnugAlloc::DEFAULT_SAMPLE_BYTES)?;
    // A profile names the program's files and functions, so only this machine may ask.
    let listener = http::listen(port, "/heap")?;
    thread::spawn(keep_a_log);
    http::serve(&listener, answer);
    Ok(())
}
