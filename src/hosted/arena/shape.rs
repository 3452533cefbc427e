//! The length and the alignment of the span that a request takes in an arena.

use super::block::{HEADER, span_for};
use crate::hosted::chunks::chunk::{LINE, MIN_PAGE, SIDE_HEADER, SLAB};
use crate::hosted::common::grant::Order;

/// About how far an arena's top moves for short spans. Looking for memory elsewhere, which comes first, then takes little
/// time beside the page faults. The shortest chunk has two steps.
pub(crate) const STEP: usize = 64 << 10;

/// Cache colouring: equal blocks that lie a multiple of this apart all use one set of the processor's cache, so the
/// lengths of spans are kept away from its multiples. Shorter blocks drift apart by their headers.
const COLOURED: usize = 32 << 10;

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) len: usize,
    pub(crate) align: usize,
}

impl Shape {
    pub(crate) const SLAB: Shape = Shape { len: SLAB, align: SLAB };

    /// `grain` is the least alignment, and the unit of length.
    #[inline(always)]
    pub(crate) fn of(order: Order, grain: usize) -> Shape {
        let len = order.size + HEADER;
        if order.align > LINE {
            // The next block's header would cost a whole unit of alignment, unless it is a side header.
            let exact = order.size.next_multiple_of(SIDE_HEADER);
            if exact < len {
                return Shape { len: exact, align: order.align.max(SIDE_HEADER) };
            }
        }
        // Few lengths are that near a multiple.
        let is_near = len >= COLOURED && len % COLOURED < MIN_PAGE + LINE;
        let len = if is_near { len.max(len / COLOURED * COLOURED + Self::most_colouring(len)) } else { len };
        Shape { len: (len + grain - 1) & !(grain - 1), align: order.align.max(grain) }
    }

    /// The free space to cut it from, so that it has the `room` that it is likely to grow to.
    #[inline(always)]
    pub(crate) fn with_room(self, room: usize) -> Shape {
        Shape { len: self.len.max(span_for(room)), ..self }
    }

    /// The most that cache colouring adds to a span of up to `len` bytes. It is an odd number of cache lines.
    #[inline(always)]
    pub(crate) fn most_colouring(len: usize) -> usize {
        (((len / 256).min(MIN_PAGE) / LINE) | 1) * LINE
    }
}
