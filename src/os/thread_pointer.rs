//! Reading a thread-local variable by its distance from the thread pointer, with no help from the compiler.
//!
//! No assembly here is `pure`, so each call reads the pointer of the thread that the code is on by then.

use core::ops::Range;

/// The instruction that does `operation` with a register and the word at a place in the thread's segment.
#[cfg(target_arch = "x86_64")]
macro_rules! with_segment {
    ($operation:literal, $place:literal) => {
        concat!($operation, ", qword ptr fs:[", $place, "]")
    };
}
#[cfg(target_arch = "x86")]
macro_rules! with_segment {
    ($operation:literal, $place:literal) => {
        concat!($operation, ", dword ptr gs:[", $place, "]")
    };
}

/// The address that distances count from.
#[inline(always)]
pub(super) fn thread_pointer() -> usize {
    let pointer: usize;
    // SAFETY: this is how the processor's ELF ABI has a program read it.
    unsafe {
        #[cfg(not(target_arch = "aarch64"))]
        core::arch::asm!(with_segment!("mov {}", "0"), out(reg) pointer, options(nomem, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        core::arch::asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nomem, nostack, preserves_flags));
    }
    pointer
}

/// The address of what this thread has at `distance`.
#[cfg(has_sampler)]
#[inline(always)]
pub(crate) fn address_at(distance: isize) -> usize {
    thread_pointer().wrapping_add_signed(distance)
}

/// The second of this thread's two words at `distance`, if the first is `key`. At a distance of zero there is none.
///
/// # Safety
/// `key` is odd. `distance` is zero, or [`fixed_distance_to`] has given it for two words that are always initialised.
#[inline(always)]
pub(crate) unsafe fn value_if_key_is(distance: isize, key: usize) -> Option<usize> {
    #[cfg(not(target_arch = "aarch64"))]
    // SAFETY: the caller guarantees that the words are there. The one at zero is the thread pointer itself, which is
    // aligned and so is no key: that saves a branch.
    unsafe {
        let value: usize;
        core::arch::asm!(
            with_segment!("cmp {key}", "{distance}"),
            "jne {miss}",
            key = in(reg) key,
            distance = in(reg) distance,
            miss = label {
                core::hint::cold_path();
                return None;
            },
            options(readonly, nostack),
        );
        core::arch::asm!(
            with_segment!("mov {value}", "{distance} + {word}"),
            value = lateout(reg) value,
            distance = in(reg) distance,
            word = const size_of::<usize>(),
            options(readonly, nostack, preserves_flags),
        );
        Some(value)
    }
    #[cfg(target_arch = "aarch64")]
    {
        let (found, value): (usize, usize);
        let words = (distance != 0).then(|| thread_pointer().wrapping_add_signed(distance))?;
        // SAFETY: the caller guarantees that the words are there.
        unsafe {
            core::arch::asm!(
                "ldp {found}, {value}, [{words}]",
                words = in(reg) words,
                found = lateout(reg) found,
                value = lateout(reg) value,
                options(readonly, nostack, preserves_flags),
            );
        }
        (found == key).then_some(value)
    }
}

/// The distances of the program's own thread-local storage, which are the same in every thread. That of a library may
/// lie anywhere.
fn distances_in_program() -> Option<Range<isize>> {
    #[cfg(target_pointer_width = "32")]
    type Header = libc::Elf32_Phdr;
    #[cfg(target_pointer_width = "64")]
    type Header = libc::Elf64_Phdr;
    // SAFETY: the system tells where the program's headers are, and how many. They stay there.
    let headers = super::system::keeping_errno(|| unsafe {
        let first = core::ptr::with_exposed_provenance::<Header>(libc::getauxval(libc::AT_PHDR) as usize);
        (!first.is_null())
            .then(|| core::slice::from_raw_parts(first, libc::getauxval(libc::AT_PHNUM) as usize))
    })?;
    let storage = headers.iter().find(|header| header.p_type == libc::PT_TLS)?;
    let (len, align) = (storage.p_memsz as usize, (storage.p_align as usize).max(1));
    // On AArch64 it starts after a control block of two words, and on x86 it ends at the pointer.
    let start = if cfg!(target_arch = "aarch64") {
        size_of::<[usize; 2]>().next_multiple_of(align).cast_signed()
    } else {
        -len.next_multiple_of(align).cast_signed()
    };
    Some(start..start + len.cast_signed())
}

/// How far this thread's variable at `address` is from the thread pointer, if every thread's is that far. It is not zero.
pub(crate) fn fixed_distance_to(address: usize) -> Option<isize> {
    let distance = address.wrapping_sub(thread_pointer()).cast_signed();
    distances_in_program()?.contains(&distance).then_some(distance)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use core::cell::Cell;

    #[test]
    fn each_thread_reads_its_own_words() {
        std::thread_local!(static WORDS: Cell<[usize; 2]> = const { Cell::new([0; 2]) });
        let distance = fixed_distance_to(WORDS.with(|words| words.as_ptr().expose_provenance())).unwrap();
        // SAFETY: the distance is that of the words, or zero, and the keys are odd.
        let read = move || unsafe {
            [(distance, 7), (distance, 9), (0, 7)].map(|(at, key)| value_if_key_is(at, key))
        };
        WORDS.set([7, 100]);
        let in_other = std::thread::spawn(move || (WORDS.set([9, 200]), read()).1).join().unwrap();
        assert_eq!([read(), in_other], [[Some(100), None, None], [None, Some(200), None]]);
        assert_eq!(fixed_distance_to((&raw const distance).addr()), None);
    }
}
