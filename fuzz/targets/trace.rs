//! Any bytes as a trace. The reader names a line, or gives operations that use only live blocks.
#![no_main]
#![expect(dead_code, reason = "the rest of the program is not here")]

#[path = "../../crates/cli/src/failure.rs"]
mod failure;
#[path = "../../crates/cli/src/read/input.rs"]
mod input;
#[path = "../../crates/cli/src/progress.rs"]
mod progress;
#[path = "../../crates/cli/src/read/trace/mod.rs"]
mod trace;

use trace::{Kind, Trace};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match input::Input::new("t".into(), Box::new(std::io::Cursor::new(bytes.to_vec()))).and_then(Trace::read)
    {
        Err(failure) => {
            assert!(failure.to_string().split(':').nth(1).is_some_and(|line| line.parse::<u32>().is_ok()))
        }
        Ok(trace) => {
            let mut live = vec![false; trace.most_blocks];
            for operation in trace.operations.iter().filter(|operation| operation.kind != Kind::Failed) {
                let was_live =
                    std::mem::replace(&mut live[operation.block as usize], operation.kind != Kind::Free);
                assert_eq!(was_live, operation.kind != Kind::Allocate);
            }
        }
    }
});
