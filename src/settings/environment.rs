//! The settings that the environment asks for.

use super::Setting;
use super::text::{VARIABLES, switch};
use crate::os;
use core::ffi::CStr;

/// Those that have a good value. All are read at once, because a program may change its environment later.
#[derive(Clone, Copy)]
pub(crate) struct Environment([Option<Setting>; VARIABLES.len()]);

/// What `read` makes of the variable `name`. A bad value gets a line on standard error.
pub(crate) fn value_of<T>(name: &CStr, read: fn(&[u8]) -> Result<T, &'static str>) -> Option<T> {
    /// With these, and each as an escape, the message still fits its line.
    const SHOWN_BYTES: usize = 64;
    let complain = |text: &[u8], expected: &str| {
        let (name, text) = (name.to_str().unwrap_or_default(), text.get(..SHOWN_BYTES).unwrap_or(text));
        os::report(format_args!("snugalloc: {name}={} is ignored: {expected}", text.escape_ascii()));
    };
    os::with_variable(name, |text| read(text).inspect_err(|expected| complain(text, expected)).ok())?
}

impl Environment {
    /// It is there once the C library has set it up.
    #[cold]
    pub(crate) fn read() -> Option<Self> {
        os::has_environment().then_some(())?;
        // These are read where they are needed, which may be before this, and only checked here.
        [c"SNUG_SANDBOX", c"SNUG_USE_MALLOC"].into_iter().for_each(|name| _ = value_of(name, switch));
        // Whoever starts a privileged program must not be able to make its requests fail, nor to read its addresses.
        let is_allowed = |setting: &Setting| {
            matches!(setting, Setting::HugePages(_) | Setting::PurgeThread(_)) || !os::is_privileged()
        };
        Some(Environment(VARIABLES.each_ref().map(|it| value_of(it.name, it.read).filter(is_allowed))))
    }

    pub(crate) fn settings(self) -> impl Iterator<Item = Setting> {
        self.0.into_iter().flatten()
    }
}
