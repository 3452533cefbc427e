//! Numbering the code of the loaded objects. A frame names its object by number, so it keeps its meaning when a library
//! is unloaded, or loaded again elsewhere.

use crate::os::MappedTable;
use crate::os::loaded::{self, Object, Scratch};
use crate::support::checksum::mix_widely;
use core::ops::Range;

/// The bits of a frame that hold its address. Linux maps nothing higher unless a program asks for that.
const CODE_BITS: u32 = 48;
/// The stretches of code that are known without asking. The first stay loaded, and the others only for one walk.
const LASTING: usize = 4;
const PASSING: usize = 8;

/// The number of a stretch of code, from 1, over an address as its file has it. With no number, it is the address itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct Frame(pub(crate) u64);

impl Frame {
    pub(super) fn unlisted(address: usize) -> Frame {
        Frame(address as u64 % (1 << CODE_BITS))
    }

    pub(crate) fn number(self) -> usize {
        (self.0 >> CODE_BITS) as usize
    }

    pub(crate) fn address(self) -> u64 {
        self.0 % (1 << CODE_BITS)
    }
}

/// What there is to know of the stretch of code that gets the next number.
pub(crate) struct Listing<'a> {
    pub(crate) addresses: Range<usize>,
    /// What the loader added to the addresses in the file.
    pub(crate) bias: usize,
    /// Where it starts in the file.
    pub(crate) offset: u64,
    pub(crate) is_program: bool,
    pub(crate) build_id: &'a [u8],
    /// As [`Object::shape`] gives it.
    pub(crate) shape: u64,
    pub(crate) path: &'a [u8],
}

#[derive(Clone, Copy)]
pub(super) struct Code {
    start: usize,
    len: usize,
    /// What turns an address into a frame.
    shift: u64,
    pub(super) object: Object,
    /// Whether it is never unloaded.
    pub(super) lasts: bool,
    /// Whether no other code can ever get the same number.
    pub(super) is_certain: bool,
    /// Whether this file is compiled into it, and it is not the program.
    pub(super) is_own_library: bool,
}

impl Code {
    #[inline(always)]
    pub(super) fn frame(&self, address: usize) -> Frame {
        Frame((address as u64).wrapping_add(self.shift))
    }
}

pub(super) struct CodeMap {
    known: [Option<Code>; LASTING + PASSING],
    lasting: usize,
    len: usize,
    /// By a hash of the object's identity.
    numbers: MappedTable<u16>,
    last_number: u16,
    scratch: Scratch,
}

impl CodeMap {
    pub(super) fn new() -> Self {
        CodeMap {
            known: [None; LASTING + PASSING],
            lasting: 0,
            len: 0,
            numbers: MappedTable::default(),
            last_number: 0,
            scratch: [0; size_of::<Scratch>()],
        }
    }

    #[inline(always)]
    pub(super) fn forget_passing(&mut self) {
        self.len = self.lasting;
    }

    /// The code that has `address`, if it is an object's and could be listed.
    ///
    /// # Safety
    /// It stays loaded until [`forget_passing`](Self::forget_passing), or the last use of the result.
    #[inline(always)]
    pub(super) unsafe fn at(
        &mut self,
        address: usize,
        list: &mut dyn FnMut(Listing<'_>) -> Option<()>,
    ) -> Option<&Code> {
        let has_it =
            |code: &Option<Code>| code.as_ref().is_some_and(|it| address.wrapping_sub(it.start) < it.len);
        let found = self.known.iter().take(self.len).position(has_it);
        // SAFETY: the caller guarantees that the code at `address` stays loaded for as long as it is known or used.
        let place = found.or_else(|| unsafe { self.learn(address, list) })?;
        self.known[place].as_ref()
    }

    /// Gives the code's place among the known.
    ///
    /// # Safety
    /// As for [`at`](Self::at).
    #[inline(never)]
    unsafe fn learn(
        &mut self,
        address: usize,
        list: &mut dyn FnMut(Listing<'_>) -> Option<()>,
    ) -> Option<usize> {
        // SAFETY: the caller guarantees that the object at `address` stays loaded for as long as it is known or used.
        let object = unsafe { loaded::object_at(address, &mut self.scratch) }?;
        let ((addresses, offset), build_id) = (object.code_at(address)?, object.build_id());
        (addresses.end.wrapping_sub(object.bias()) >> CODE_BITS == 0).then_some(())?;
        let is_program = Object::program().is_some_and(|program| program.is(&object));
        let identity = match build_id {
            Some(id) => id.iter().fold(0, |hash, &byte| mix_widely(hash, byte.into())),
            None => object.likeness(),
        };
        let key = mix_widely(identity, offset) | 1;
        if self.numbers.get(key).is_none() {
            let number = self.numbers.reserve().and(self.last_number.checked_add(1))?;
            let (path, build_id) =
                (loaded::path_of(&object, address, &mut self.scratch), build_id.unwrap_or_default());
            list(Listing {
                addresses: addresses.clone(),
                bias: object.bias(),
                offset,
                is_program,
                build_id,
                shape: object.shape(),
                path,
            })?;
            self.last_number = number;
            self.numbers.insert(key, number);
        }
        let is_own = addresses.contains(&(Self::new as *const ()).addr());
        let is_c_library = addresses.contains(&(libc::getauxval as *const ()).addr());
        let lasts = (is_program || is_own || is_c_library) && self.lasting < LASTING;
        let code = Code {
            start: addresses.start,
            len: addresses.len(),
            shift: (u64::from(*self.numbers.get(key)?) << CODE_BITS).wrapping_sub(object.bias() as u64),
            object,
            lasts,
            is_certain: lasts || build_id.is_some(),
            is_own_library: is_own && !is_program,
        };
        if lasts || self.len == self.known.len() {
            self.forget_passing();
        }
        self.known[self.len] = Some(code);
        (self.lasting, self.len) = (self.lasting + usize::from(lasts), self.len + 1);
        Some(self.len - 1)
    }
}
