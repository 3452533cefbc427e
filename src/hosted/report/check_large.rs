//! Verifying the nodes of the large blocks. The system often maps them just behind such a block, where an overrun
//! reaches them.

use super::spans::ensure;
use crate::hosted::common::node_tree::Node;
use crate::hosted::large::blocks::LargeBlocks;
use crate::hosted::large::extent::Extent;
use crate::support::block_info::Region;
use crate::support::corruption::{Fault, Finding};
use core::ptr::{self, NonNull};

/// A link is followed only after it is shown to lead into the nodes' own memory.
pub(super) fn examine_large(large: &LargeBlocks) -> Result<(), Finding> {
    let Some(nodes) = large.nodes() else { return Ok(()) };
    nodes.check().map_err(|damage| (damage.fault, damage.address))?;
    let first = nodes.regions().next().map_or(0, |region| region.address);
    let (mut live, mut dirty) = (0, [0; 2]);
    for (is_kept, tree) in [(false, &large.live), (true, &large.kept)] {
        let mut last_read = first;
        let is_sound = tree.is_sound(|node| {
            let is_in_reach = node.is_aligned() && nodes.regions().any(|region| holds(region, node));
            last_read = if is_in_reach { node.addr().get() } else { last_read };
            is_in_reach
        });
        ensure(is_sound, Fault::Tree, last_read)?;
        for node in tree.iter() {
            let extent = node.value;
            let is_in_place =
                extent.is_sound() && is_kept == (extent.used == 0) && node.key() == extent.key();
            ensure(is_in_place, Fault::Region, ptr::from_ref(node).addr())?;
            live += usize::from(!is_kept);
            dirty[usize::from(is_kept)] += extent.len - extent.used;
        }
    }
    ensure(live == large.live_count && dirty == [large.slack, large.kept_bytes], Fault::Totals, first)
}

fn holds(region: Region, node: NonNull<Node<Extent>>) -> bool {
    node.addr().get().wrapping_sub(region.address) <= region.size - size_of::<Node<Extent>>()
}
