//! As little of HTTP as curl, pprof and Prometheus need. A real service has a route in its own framework.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Duration;

/// Writes the body for a path, and gives the status.
pub type Answer = fn(&str, &mut Vec<u8>) -> io::Result<&'static str>;

/// Listens on the loopback address alone, and prints the URL of `path`.
pub fn listen(port: u16, path: &str) -> io::Result<TcpListener> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    println!("http://{}{path}", listener.local_addr()?);
    Ok(listener)
}

fn serve_one(mut client: &TcpStream, answer: Answer) -> io::Result<()> {
    client.set_read_timeout(Some(Duration::from_secs(5)))?;
    client.set_write_timeout(Some(Duration::from_secs(5)))?;
    let lines = BufReader::new(client.take(8192)).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let path = head.first().and_then(|request| request.split([' ', '?']).nth(1)).unwrap_or_default();
    let mut body = Vec::new();
    let status =
        answer(path, &mut body).or_else(|error| writeln!(body, "{error}").map(|()| "409 Conflict"))?;
    // Prometheus insists on the type.
    let kind =
        if str::from_utf8(&body).is_ok() { "text/plain; version=0.0.4" } else { "application/octet-stream" };
    write!(client, "HTTP/1.0 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\n\r\n", body.len())?;
    client.write_all(&body)
}

pub fn serve(listener: &TcpListener, answer: Answer) {
    for client in listener.incoming() {
        if let Err(error) = client.and_then(|client| serve_one(&client, answer)) {
            eprintln!("{error}");
        }
    }
}
