//! The other threads of this process, as Linux shows them under `/proc`. The calls are points of cancellation.

use super::descriptor::Descriptor;
use crate::support::line::Line;

/// The most threads that one reading of the folder gives.
pub(crate) const BATCH: usize = 128;
/// An entry of a folder has its length at this offset, then a byte, and then its name.
const LENGTH_AT: usize = 16;
const LEAST_ENTRY: usize = 24;

/// Another thread, which may have ended, and its time when it was listed.
#[derive(Clone, Copy)]
pub(crate) struct Task {
    id: usize,
    micros: u32,
}

/// The time for which the thread with this `id` has run, if it is one of this process.
fn micros_of(id: usize) -> Option<u32> {
    // This is what `pthread_getcpuclockid` gives.
    let clock = (!id << 3 | 6) as libc::clockid_t;
    // SAFETY: a `timespec` is plain numbers, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = core::mem::zeroed();
        (libc::clock_gettime(clock, &raw mut time) == 0).then_some(time)?
    };
    Some((time.tv_sec as u32).wrapping_mul(1_000_000).wrapping_add(time.tv_nsec as u32 / 1000))
}

impl Task {
    /// Whether it is known to wait for an event: not for a processor, nor for a page.
    pub(crate) fn is_asleep(self) -> bool {
        let path = Line::<48>::of(format_args!("/proc/self/task/{}/stat\0", self.id));
        let (Some(file), room) = (Descriptor::open(path.as_str()), &mut [0; 64]) else { return false };
        // The state follows the thread's name, which is in brackets.
        let after_name = file.read(libc::SYS_read, room).rsplit(|&byte| byte == b')').next();
        matches!(after_name, Some([b' ', state, ..]) if !matches!(state, b'R' | b'D'))
    }

    /// Whether it has ended, or has run for `micros` since it was listed.
    pub(crate) fn has_run(self, micros: u32) -> bool {
        micros_of(self.id).is_none_or(|now| now.wrapping_sub(self.micros) >= micros)
    }
}

/// Calls `visit` with each other thread that can be listed. Linux may skip some if others end between two batches.
pub(crate) fn each_other(mut visit: impl FnMut(Task)) {
    let Some(folder) = Descriptor::open("/proc/self/task\0") else { return };
    // SAFETY: the call has no conditions.
    let (own, room) = (unsafe { libc::syscall(libc::SYS_gettid) } as usize, &mut [0; BATCH * LEAST_ENTRY]);
    while let mut entries @ [_, ..] = folder.read(libc::SYS_getdents64, room) {
        let (mut tasks, mut count) = ([Task { id: 0, micros: 0 }; BATCH], 0);
        while let Some([low, high, _, name @ ..]) = entries.get(LENGTH_AT..) {
            let digits = name.iter().take_while(|byte| byte.is_ascii_digit());
            let id = digits.fold(0, |id, digit| 10 * id + usize::from(digit - b'0'));
            if let Some(micros) = micros_of(id).filter(|_| id != 0 && id != own) {
                tasks[count % BATCH] = Task { id, micros };
                count += 1;
            }
            entries = entries.get(u16::from_ne_bytes([*low, *high]).into()..).unwrap_or_default();
        }
        tasks.iter().take(count).for_each(|&task| visit(task));
    }
}

#[cfg(all(test, not(loom), not(emulated)))]
mod tests {
    use super::*;
    use std::collections::HashMap;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::sync::{RwLock, mpsc};
    use std::vec::Vec;

    fn eventually(is_so: impl Fn() -> bool) -> bool {
        (0..20_000).any(|_| (super::super::sleep(500), is_so()).1)
    }

    #[test]
    fn busy_threads_are_told_from_sleeping_ones() {
        // SAFETY: the call has no conditions.
        let id = || unsafe { libc::syscall(libc::SYS_gettid) } as usize;
        let (gate, is_over, (tell, hear)) = (RwLock::new(()), AtomicBool::new(false), mpsc::channel());
        let seen = std::thread::scope(|scope| {
            let _closed = gate.write();
            for _ in 0..BATCH {
                let sleeper = std::thread::Builder::new().name(") R (".into()).stack_size(64 << 10);
                sleeper.spawn_scoped(scope, || (tell.send(id()), drop(gate.read()))).unwrap();
            }
            let mut ids: Vec<_> = hear.iter().take(BATCH).collect();
            scope.spawn(|| {
                tell.send(id()).unwrap();
                while !is_over.load(Relaxed) {
                    std::hint::spin_loop();
                }
            });
            ids.insert(0, hear.recv().unwrap());
            let mut listed = HashMap::new();
            (0..5).for_each(|_| each_other(|task| _ = listed.insert(task.id, task)));
            let tasks: Vec<_> = ids.iter().filter_map(|id| listed.get(id)).collect();
            let seen = [
                tasks.len() == ids.len() && !listed.contains_key(&id()),
                eventually(|| tasks.iter().take(1).all(|busy| !busy.is_asleep() && busy.has_run(5000))),
                eventually(|| tasks.iter().skip(1).all(|task| task.is_asleep() && !task.has_run(1 << 20))),
            ];
            is_over.store(true, Relaxed);
            seen
        });
        assert_eq!(seen, [true; 3]);
    }
}
