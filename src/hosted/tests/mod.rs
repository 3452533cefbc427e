//! Tests that need the inside of `SnugAlloc`.

#[cfg(not(loom))]
mod by_address;
// An emulator keeps its page faults and memory figures to itself.
#[cfg(all(target_os = "linux", not(any(loom, emulated))))]
mod controller;
#[cfg(not(loom))]
mod cores;
#[cfg(not(loom))]
mod damage;
#[cfg(all(target_os = "linux", not(any(loom, emulated))))]
mod kernel;
#[cfg(loom)]
mod loom;
// An emulator's own locks do not survive a fork.
#[cfg(all(target_os = "linux", not(any(loom, emulated))))]
mod fork;
#[cfg(not(loom))]
mod settings;
#[cfg(not(loom))]
mod system;
#[cfg(not(loom))]
mod threads;
// A hardened build writes all that it frees.
#[cfg(all(target_os = "linux", not(any(loom, emulated, feature = "hardened"))))]
mod unwritten;
#[cfg(not(loom))]
mod upkeep;
