//! Tests that need the inside of `SnugAlloc`.

#[cfg(not(loom))]
mod by_address;
#[cfg(not(loom))]
mod damage;
#[cfg(loom)]
mod loom;
// An emulator's own locks do not survive a fork.
#[cfg(all(target_os = "linux", not(any(loom, emulated))))]
mod fork;
#[cfg(not(loom))]
mod system;
#[cfg(not(loom))]
mod threads;
#[cfg(not(loom))]
mod upkeep;
