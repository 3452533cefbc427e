//! Whole programs. Each returns a checksum that no allocator may change.

pub mod standard;
pub mod unseen;

/// A name, a function whose one argument scales its work, and the usual scale.
pub type Program = (&'static str, fn(usize) -> u64, usize);

/// Runs `PROGRAM [SCALE]` from the command line, and prints its seconds, peak resident KiB and checksum.
pub fn run_named() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut all =
        standard::ALL.iter().chain(unseen::ALL).chain([&standard::THREADS, &standard::FOUR_THREADS]);
    let &(_, program, usual) = all
        .find(|program| Some(program.0) == arguments.first().map(|name| &**name))
        .expect("a program's name");
    let start = std::time::Instant::now();
    let checksum = program(arguments.get(1).map_or(usual, |scale| scale.parse().expect("a number")));
    let seconds = start.elapsed().as_secs_f64();
    let status = std::fs::read_to_string("/proc/self/status").expect("this is Linux");
    let peak =
        status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).expect("the status has a peak");
    println!("{seconds} {peak} {checksum}");
}
