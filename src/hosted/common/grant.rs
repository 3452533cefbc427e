//! A request on its way to the backend, and memory on its way back.

use super::size_class::Class;
use crate::support::sync::StackWord;
use core::ops::Range;

/// Holds a block's address in a cache, or on its way to or from one. It is always relaxed: the top of the stack
/// orders it.
pub(crate) type Slot = StackWord;

/// What is wanted of a block.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    /// It is not zero, and no less than the size of a small class.
    pub(crate) size: usize,
    pub(crate) align: usize,
    pub(crate) class: Option<Class>,
    /// The bytes that it is likely to grow to, and is best placed to have room for; or zero.
    pub(crate) room: usize,
}

impl Order {
    pub(crate) fn new(size: usize, align: usize) -> Self {
        let class = Class::of(size, align);
        Order {
            size: class.filter(|class| class.is_small()).map_or(size, Class::size),
            align,
            class,
            room: 0,
        }
    }
}

/// How far the backend goes for a request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attempt {
    First,
    /// After the first has failed, and all cached and dirty memory has gone back.
    Last,
}

/// Memory just given out.
pub(crate) struct Grant {
    pub(crate) bytes: Range<usize>,
    /// Addresses that are known to read as zero. They may reach beyond `bytes`.
    pub(crate) zero: Range<usize>,
}
