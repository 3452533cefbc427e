//! Applying settings: those of the environment at the start, and those of the program at any time.

use super::purger;
use crate::hosted::instance::Instance;
use crate::hosted::instance::registry::{REGISTRY, Registry};
use crate::os::{self, memory};
use crate::settings::Setting;
use crate::settings::environment::Environment;
use std::io::{self, ErrorKind};

/// Gives a new `instance` the settings of the `environment`. It keeps its own limit if that is lower.
fn initialise(instance: &'static Instance, environment: Environment) {
    for setting in environment.settings() {
        match setting {
            Setting::Limit(bytes) => instance.set(Setting::Limit(bytes.min(instance.backend.budget.limit()))),
            _ => instance.set(setting),
        }
    }
}

/// The environment, which is read at the first call that finds one. The allocators that came before get its settings then.
fn environment(registry: &mut Registry) -> Option<Environment> {
    if registry.environment.is_none() {
        let environment = *registry.environment.insert(Environment::read()?);
        memory::allow_huge_pages(!environment.settings().any(|it| it == Setting::HugePages(false)));
        registry.allocators().for_each(|instance| initialise(instance, environment));
    }
    registry.environment
}

/// For an `instance` that is about to enter the `registry`.
pub(super) fn heed_environment(registry: &mut Registry, instance: &'static Instance) {
    environment(registry).inspect(|&environment| initialise(instance, environment));
}

/// Starts what the environment asks for and no call of the allocator may start. There is no caller to tell of a failure, so
/// that is printed.
pub(super) fn start_as_asked() {
    let environment = environment(&mut REGISTRY.lock());
    let wants_thread = environment.is_some_and(|it| it.settings().any(|it| it == Setting::PurgeThread(true)));
    if wants_thread && let Err(error) = purger::start() {
        let code = error.raw_os_error().unwrap_or(0);
        os::report(format_args!(
            "snugalloc: SNUG_PURGE_THREAD is set, but no thread can be started (os error {code})"
        ));
    }
}

/// Has about one block in `one_in` guarded, or tells why it cannot.
fn guard(one_in: u32) -> Result<(), (ErrorKind, &'static str)> {
    cfg_select! {
        // The registry's lock keeps a `fork` from finding no pool to lock, and then a locked one.
        has_guard => Some(REGISTRY.lock()).and_then(|_registry| crate::hosted::guarded::start(one_in)).ok_or((ErrorKind::OutOfMemory, "there is no address space for guarded blocks")),
        _ => (one_in == 0).then_some(()).ok_or((ErrorKind::Unsupported, "guarded blocks need the feature `guard`, and Linux on x86-64 or AArch64")),
    }
}

/// Begins to guard blocks, if the environment asks for that. It comes after the program's constructors. Their blocks would
/// put our handler for faults in before Rust's runtime, which then installs none for a stack that overflows.
pub(super) extern "C" fn guard_as_asked() {
    #[cfg(has_guard)]
    os::fault::remember_namer();
    let settings = environment(&mut REGISTRY.lock()).into_iter().flat_map(Environment::settings);
    for setting in settings {
        if let Setting::Guard(one_in) = setting
            && let Err((_, reason)) = guard(one_in)
        {
            os::report(format_args!("snugalloc: SNUG_GUARD={one_in} is ignored: {reason}"));
        }
    }
}

/// Changes a setting of `instance`, or of the whole process. This thread has none of the locks.
pub(in crate::hosted) fn apply(instance: &'static Instance, setting: Setting) -> io::Result<()> {
    match setting {
        Setting::Limit(_) | Setting::SoftLimit(_) | Setting::PurgeDelay(_) => instance.set(setting),
        Setting::HugePages(are_allowed) => memory::allow_huge_pages(are_allowed),
        Setting::PurgeThread(true) => purger::start()?,
        Setting::PurgeThread(false) => purger::stop(),
        Setting::Guard(one_in) => guard(one_in).map_err(|(kind, reason)| io::Error::new(kind, reason))?,
    }
    Ok(())
}
