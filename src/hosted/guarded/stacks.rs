//! Taking the call stacks of a report, and writing them so that `snug names` can read them.

use crate::os::fault::SpareStack;
use crate::os::{MappedVec, fault};
use crate::support::checksum::mix_widely;
use crate::unwind::{Frame, Journal, Listing, Registers, Unwinder};
use core::fmt::{self, Write};

/// A deeper stack loses its outermost frames. With this many, all records of a pool take under 300 KiB.
const DEPTH: usize = 32;

/// A thread's innermost frames. All zeros has none.
#[derive(Clone, Copy)]
pub(super) struct Stack {
    /// As the system numbers it.
    pub(super) thread: u32,
    depth: u32,
    frames: [Frame; DEPTH],
}

impl Stack {
    #[cfg(all(test, not(loom)))]
    pub(super) fn of(addresses: &[u64]) -> Self {
        let frames = core::array::from_fn(|at| Frame(addresses.get(at).copied().unwrap_or(0)));
        Stack { thread: 0, depth: addresses.len() as u32, frames }
    }

    fn frames(&self) -> impl Iterator<Item = &Frame> {
        self.frames.iter().take(self.depth as usize)
    }

    /// That of up to `depth` of the innermost frames. It is not zero.
    pub(super) fn hash(&self, depth: usize) -> u32 {
        self.frames().take(depth).fold(0, |hash, frame| mix_widely(hash, frame.0)) as u32 | 1
    }
}

/// Text in memory straight from the system.
#[derive(Default)]
pub(super) struct Text(pub(super) MappedVec<u8>);

impl Text {
    pub(super) fn push(&mut self, bytes: &[u8]) -> fmt::Result {
        bytes.iter().try_for_each(|&byte| self.0.push(byte)).or(Err(fmt::Error))
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes())
    }
}

/// How a report names each stretch of code, in the order of their numbers. Each name ends in a zero.
struct Files(Text);

impl Journal for Files {
    type Entry = ();

    fn list(&mut self, Listing { path, build_id, .. }: Listing<'_>) -> Option<()> {
        let (len, text) = (self.0.0.len(), &mut self.0);
        let mut write = || {
            text.push(path)?;
            text.write_str(" (build id ")?;
            build_id.iter().try_for_each(|byte| write!(text, "{byte:02x}"))?;
            text.write_str(if build_id.is_empty() { "none)\0" } else { ")\0" })
        };
        write().inspect_err(|_| text.0.truncate(len)).ok()
    }

    fn enter(&mut self, _: &[Frame]) -> Option<()> {
        Some(())
    }
}

pub(super) struct Stacks {
    unwinder: Unwinder<Files>,
    files: Files,
    /// The unwinder needs a few KiB.
    spare: SpareStack,
}

impl Stacks {
    pub(super) fn new(spare: SpareStack) -> Self {
        Stacks { unwinder: Unwinder::new(fault::is_c_library()), files: Files(Text::default()), spare }
    }

    /// # Safety
    /// `from` are the registers of a function of this thread that has not returned.
    pub(super) unsafe fn take(&mut self, from: &Registers) -> Stack {
        let mut stack = Stack { thread: fault::thread_number(), depth: 0, frames: [Frame::default(); DEPTH] };
        self.spare.run(&mut || {
            // SAFETY: the caller guarantees that the function has not returned, and is this thread's.
            let frames = unsafe { self.unwinder.frames(from, DEPTH, &mut self.files) };
            stack.depth =
                stack.frames.iter_mut().zip(frames).map(|(place, &frame)| *place = frame).count() as u32;
        });
        stack
    }

    /// Writes a line such as `snugalloc:   #0 0x11a9 in /usr/bin/server (build id 5e1f)` for each frame.
    pub(super) fn write(&self, stack: &Stack, out: &mut Text) -> fmt::Result {
        for (depth, frame) in stack.frames().enumerate() {
            write!(out, "snugalloc:   #{depth} {:#x}", frame.address())?;
            if let Some(file) =
                frame.number().checked_sub(1).and_then(|it| self.files.0.0.split(|&byte| byte == 0).nth(it))
            {
                out.write_str(" in ")?;
                out.push(file)?;
            }
            out.write_str("\n")?;
        }
        Ok(())
    }
}
