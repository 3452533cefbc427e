//! How to get from a frame to its caller's: one row of an object's table, in a few bytes.

use super::registers::{FRAME, Registers, STACK, VENDOR, unsigned};
use super::stack::Stack;
use super::trail::{Trail, Word};
use crate::os::loaded::Object;
use core::mem::offset_of;
use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, Encoding, EndianSlice, NativeEndian, Operation, Register,
    RegisterRule, UnwindContext, UnwindContextStorage, UnwindExpression, UnwindSection, UnwindTableRow,
};

/// A longer step is taken for a mistake of the table.
const MAX_FRAME: usize = 64 << 20;

#[derive(Clone, Copy, Default, PartialEq)]
enum Base {
    /// A register that the walk does not follow, or a value that is lost.
    #[default]
    Unknown,
    Stack,
    Frame,
    /// The caller's stack pointer, which DWARF calls the canonical frame address.
    Top,
    /// Not an address: the return address is still in the link register.
    Link,
}

/// An address, as a distance from a register.
#[derive(Clone, Copy, Default)]
struct Place {
    base: Base,
    offset: i32,
}

impl Place {
    fn new(register: Register, offset: i64) -> Option<Place> {
        let base = [(STACK, Base::Stack), (FRAME, Base::Frame)].into_iter().find(|it| it.0 == register)?.1;
        Some(Place { base, offset: offset.try_into().ok()? })
    }

    #[inline(always)]
    fn address<T: Copy>(self, position: Position, top: usize, trail: &mut Trail<T>) -> Option<usize> {
        let base = match self.base {
            Base::Unknown | Base::Link => return None,
            Base::Stack => position.stack,
            Base::Frame => {
                trail.depend_on_frame(position.frame?);
                position.frame?.value
            }
            Base::Top => top,
        };
        Some(base.wrapping_add_signed(self.offset as isize))
    }
}

/// The registers of one frame.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) code: usize,
    stack: usize,
    /// Optimised code keeps anything there, so a trail depends on it only once a rule does.
    frame: Option<Word>,
    /// Zero unless it is known.
    link: usize,
}

impl Position {
    pub(super) fn at(&Registers { code, stack, frame, link }: &Registers) -> Self {
        Position { code, stack, frame: Some(Word { address: 0, value: frame }), link: link.unwrap_or(0) }
    }

    /// The frame that a signal has interrupted, if this is where its handler returns to on AArch64. That code has no table,
    /// or one that leaves out the interrupted function, so it is known by its instructions.
    #[cold]
    pub(super) fn before_signal(self, stack: &mut Stack) -> Option<Position> {
        /// `mov x8, #139` and `svc #0`, which call `rt_sigreturn`.
        const RETURN: [u32; 2] = [0xd280_1168, 0xd400_0001];
        /// On the stack the kernel has put a `siginfo_t`, and then a `ucontext_t` with x0 to x30, sp and pc.
        const SAVED: usize =
            size_of::<libc::siginfo_t>() + offset_of!(libc::ucontext_t, uc_mcontext) + size_of::<u64>();
        cfg!(target_arch = "aarch64").then_some(())?;
        let mut instruction =
            |address: usize| Some((stack.word_at(address)?.value >> (address % 8 * 8)) as u32);
        let resumed = self.code.wrapping_add(1);
        (instruction(resumed)? == RETURN[0] && instruction(resumed + 4)? == RETURN[1]).then_some(())?;
        let [frame, link, top, code] =
            [29, 30, 31, 32].map(|number| stack.word_at(self.stack + SAVED + 8 * number));
        Some(Position { code: code?.value, stack: top?.value, frame, link: link?.value })
    }
}

/// The default leads to no caller.
#[derive(Clone, Copy, Default)]
pub(super) struct Rule {
    top: Place,
    /// Whether the top is saved at its place, as in a function that realigns the stack.
    is_top_saved: bool,
    /// Where the return address is saved.
    code: Place,
    /// Where the frame pointer is saved, if this function changes it.
    frame: Option<Place>,
    /// Whether the caller was interrupted, and may have another stack.
    is_signal: bool,
    /// Whether the table says that there is no caller.
    is_outermost: bool,
}

impl Rule {
    pub(super) fn is_outermost(self) -> bool {
        self.is_outermost
    }

    #[inline(always)]
    pub(super) fn caller<T: Copy>(
        self,
        from: Position,
        stack: &mut Stack,
        trail: &mut Trail<T>,
    ) -> Option<Position> {
        let mut follow = |address: usize, trail: &mut Trail<T>| {
            stack.word_at(address).inspect(|&word| trail.depend_on(word)).map(|word| word.value)
        };
        let top = self.top.address(from, 0, trail)?;
        let top = if self.is_top_saved { follow(top, trail)? } else { top };
        let is_outward = top.wrapping_sub(from.stack).wrapping_sub(1) < MAX_FRAME;
        let is_leaf = self.code.base == Base::Link;
        (is_outward || self.is_signal || is_leaf).then_some(())?;
        let resumed =
            unsigned(if is_leaf { from.link } else { follow(self.code.address(from, top, trail)?, trail)? });
        let frame = self.frame.map_or(from.frame, |place| stack.word_at(place.address(from, top, trail)?));
        // A return address may already belong to the next line, or the next function.
        (resumed > 1).then(|| Position {
            code: resumed - usize::from(!self.is_signal),
            stack: top,
            frame,
            link: 0,
        })
    }
}

/// Has gimli keep its rows in arrays.
struct Arrays;

impl UnwindContextStorage<usize> for Arrays {
    type Rules = [(Register, RegisterRule<usize>); 32];
    type Stack = [UnwindTableRow<usize, Self>; 4];
}

type Section = EhFrame<EndianSlice<'static, NativeEndian>>;

/// The place that an expression computes, and whether it then loads from there. Compilers write no other kind for the
/// frame of a call.
fn place_in(
    expression: UnwindExpression<usize>,
    section: &Section,
    encoding: Encoding,
) -> Option<(Place, bool)> {
    let mut operations = expression.get(section).ok()?.operations(encoding);
    let Operation::RegisterOffset { register, offset, .. } = operations.next().ok()?? else { return None };
    let loads = match operations.next().ok()? {
        Some(Operation::Deref { .. }) if operations.next().ok()?.is_none() => true,
        Some(_) => return None,
        None => false,
    };
    Some((Place::new(register, offset)?, loads))
}

/// It is too large for a thread's stack, of which little may be left.
pub(super) struct RuleReader(UnwindContext<usize, Arrays>);

impl RuleReader {
    pub(super) fn new() -> Self {
        RuleReader(UnwindContext::new_in())
    }

    /// The rule of `object` for the instruction at `address`.
    #[cold]
    #[inline(never)]
    pub(super) fn read(&mut self, object: &Object, address: usize) -> Option<Rule> {
        let (index, address) = (object.frame_index()?, address as u64);
        let bases = BaseAddresses::default().set_eh_frame_hdr(index.as_ptr().addr() as u64);
        let index =
            EhFrameHdr::new(index, NativeEndian::default()).parse(&bases, size_of::<usize>() as u8).ok()?;
        // After BOLT the index leads to two sections. So the entry's whole segment stands in for the one that it names.
        let place = index.table()?.lookup(address, &bases).ok()?.direct().ok()? as usize;
        let segment = object.segment_around(place)?;
        let mut section = EhFrame::new(segment, NativeEndian::default());
        section.set_vendor(VENDOR);
        let (bases, offset) =
            (bases.set_eh_frame(segment.as_ptr().addr() as u64), place - segment.as_ptr().addr());
        let entry = section.fde_from_offset(&bases, offset.into(), Section::cie_from_offset).ok()?;
        entry.contains(address).then_some(())?;
        // `before_signal` knows better than such a table.
        (cfg!(target_arch = "x86_64") || !entry.is_signal_trampoline()).then_some(())?;
        let row = entry.unwind_info_for_address(&section, &bases, &mut self.0, address).ok()?;

        let computed =
            |expression: UnwindExpression<usize>| place_in(expression, &section, entry.cie().encoding());
        let saved = |rule: RegisterRule<usize>| match rule {
            RegisterRule::Offset(offset) => Some(Place { base: Base::Top, offset: offset.try_into().ok()? }),
            RegisterRule::Expression(expression) => computed(expression).filter(|it| !it.1).map(|it| it.0),
            _ => None,
        };
        let code = row.register(entry.cie().return_address_register()).unwrap_or(RegisterRule::SameValue);
        if code == RegisterRule::Undefined {
            return Some(Rule { is_outermost: true, ..Rule::default() });
        }
        let (top, is_top_saved) = match *row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => (Place::new(register, offset)?, false),
            CfaRule::Expression(expression) => computed(expression)?,
        };
        let frame = row.register(FRAME).filter(|rule| *rule != RegisterRule::SameValue);
        Some(Rule {
            top,
            is_top_saved,
            code: if code == RegisterRule::SameValue {
                Place { base: Base::Link, offset: 0 }
            } else {
                saved(code)?
            },
            frame: frame.map(|rule| saved(rule).unwrap_or_default()),
            is_signal: entry.is_signal_trampoline(),
            is_outermost: false,
        })
    }
}
