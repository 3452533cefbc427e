//! Flushing every cache and purging all dirty memory, at the program's request.

use crate::hosted::SnugAlloc;
use crate::hosted::small::surplus::Need;
use crate::hosted::thread::local::Local;

#[doc(hidden)]
impl SnugAlloc {
    pub unsafe fn trim_on(&self, local: &Local) -> usize {
        let Some(instance) = self.instance() else { return 0 };
        local.slow_call(|is_nested| {
            if is_nested {
                return 0;
            }
            // SAFETY: the cache is this thread's.
            unsafe { instance.flush_all_caches(local.find(instance)) };
            instance.backend.trim(Need::Pages)
        })
    }
}
