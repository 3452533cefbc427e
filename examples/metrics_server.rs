//! A cache that serves the allocator's metrics to Prometheus on the loopback address. At the soft limit it evicts most of its
//! entries, and compacts the rest.
//!
//! ```sh
//! SNUG_SOFT_LIMIT=64M cargo run --release --example metrics_server -- 9464
//! curl http://127.0.0.1:9464/metrics
//! ```

mod http;

use snugalloc::{Compact, Setting, SnugAlloc};
use std::error::Error;
use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

#[global_allocator]
static ALLOCATOR: SnugAlloc = SnugAlloc::new();

static CACHE: Mutex<Vec<String>> = Mutex::new(Vec::new());
/// The bytes that each tenant's requests have allocated. Relaxed: they publish nothing.
static CHARGED: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// The service's own work: each request adds an entry.
fn fill_the_cache() {
    for request in 0_usize.. {
        let (tenant, before) = (request % CHARGED.len(), ALLOCATOR.thread_bytes());
        CACHE.lock().unwrap().push("entry".repeat(10 + request * 7919 % (100 << tenant)));
        CHARGED[tenant].fetch_add(ALLOCATOR.thread_bytes().allocated - before.allocated, Relaxed);
        if request % 1000 == 0 {
            thread::sleep(Duration::from_millis(10));
        }
    }
}

/// A real cache would do this a slice at a time, between requests.
fn shed_load() {
    while ALLOCATOR.wait_for_soft_limit(Duration::MAX) {
        let (mut cache, mut place) = (CACHE.lock().unwrap(), 0..);
        let before = ALLOCATOR.metrics().held_bytes;
        cache.retain(|_| place.next().is_some_and(|place| place % 5 == 0));
        cache.shrink_to_fit();
        for _pass in 0..2 {
            cache.iter_mut().for_each(|entry| _ = entry.compact());
        }
        ALLOCATOR.trim();
        let after = ALLOCATOR.metrics();
        println!("held {before} bytes, and now {} for {} used", after.held_bytes, after.used_bytes);
    }
}

/// Prometheus's text format.
fn write_metrics(out: &mut Vec<u8>) -> io::Result<()> {
    let metrics = ALLOCATOR.metrics();
    let gauges = [
        ("used_bytes", Some(metrics.used_bytes)),
        ("cached_bytes", Some(metrics.cached_bytes)),
        ("idle_bytes", Some(metrics.idle_bytes)),
        ("held_bytes", Some(metrics.held_bytes)),
        ("peak_used_bytes", Some(metrics.peak_used_bytes)),
        ("limit_bytes", metrics.limit_bytes),
        ("soft_limit_bytes", metrics.soft_limit_bytes),
    ];
    for (name, bytes) in gauges {
        bytes.map_or(Ok(()), |bytes| writeln!(out, "# TYPE snug_{name} gauge\nsnug_{name} {bytes}"))?;
    }
    for (name, count) in [
        ("purges", metrics.purges),
        ("refusals", metrics.refusals),
        ("soft_limit_crossings", metrics.soft_limit_crossings),
    ] {
        writeln!(out, "# TYPE snug_{name}_total counter\nsnug_{name}_total {count}")?;
    }
    writeln!(out, "# TYPE tenant_allocated_bytes_total counter")?;
    (CHARGED.iter().enumerate()).try_for_each(|(tenant, bytes)| {
        writeln!(out, "tenant_allocated_bytes_total{{tenant=\"{tenant}\"}} {}", bytes.load(Relaxed))
    })
}

fn answer(path: &str, body: &mut Vec<u8>) -> io::Result<&'static str> {
    if path == "/metrics" {
        write_metrics(body).map(|()| "200 OK")
    } else {
        writeln!(body, "Try /metrics.").map(|()| "404 Not Found")
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let port: u16 = std::env::args().nth(1).map_or(Ok(9464), |port| port.parse())?;
    if std::env::var_os("SNUG_SOFT_LIMIT").is_none() {
        ALLOCATOR.set(Setting::SoftLimit(256 << 20))?;
    }
    let listener = http::listen(port, "/metrics")?;
    thread::spawn(shed_load);
    thread::spawn(fill_the_cache);
    http::serve(&listener, answer);
    Ok(())
}
