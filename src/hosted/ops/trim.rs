//! Giving all idle memory back now.

use crate::hosted::SnugAlloc;
use crate::hosted::cache::Cache;
use crate::hosted::common::budget::Purge;
use crate::hosted::instance::Instance;
use crate::hosted::thread::local::Local;

/// Gives back all that this thread's `cache` and the backend can, and tells how many bytes the system got.
pub(super) fn trim(instance: &Instance, cache: Option<&Cache>) -> usize {
    instance.backend.epochs.advance();
    cache.inspect(|cache| cache.empty(&instance.backend));
    instance.backend.purge(Purge::Utmost, usize::MAX)
}

#[doc(hidden)]
impl SnugAlloc {
    pub unsafe fn trim_on(&self, local: &Local) -> usize {
        let Some(instance) = self.instance() else { return 0 };
        local.slow_call(|is_nested| if is_nested { 0 } else { trim(instance, local.find(instance)) })
    }
}
