//! The settings that each instance has for itself.

use super::Instance;
use super::all_locks::AllLocks;
use crate::settings::Setting;

impl Instance {
    /// It leaves alone the settings that are for the whole process. This thread has none of the locks.
    pub(crate) fn set(&'static self, setting: Setting) {
        let budget = &self.backend.budget;
        match setting {
            Setting::Limit(bytes) => {
                // Under a limit no ledger has anything pending, and taking every lock settles them.
                let locks = AllLocks::new(self);
                budget.set_limits(bytes, None);
                self.update_quota(locks.caches());
            }
            Setting::SoftLimit(bytes) => {
                let _locks = AllLocks::new(self);
                budget.set_limits(budget.limit(), Some(bytes));
            }
            Setting::PurgeDelay(delay) => budget.controller.set_delay(delay),
            Setting::HugePages(_) | Setting::PurgeThread(_) | Setting::Guard(_) => {}
        }
    }
}
