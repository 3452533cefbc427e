//! Tests that need the inside of `SnugAlloc`.

#[cfg(not(loom))]
mod damage;
#[cfg(loom)]
mod loom;
#[cfg(not(loom))]
mod mappings;
#[cfg(not(loom))]
mod system;
#[cfg(not(loom))]
mod threads;
#[cfg(not(loom))]
mod upkeep;
