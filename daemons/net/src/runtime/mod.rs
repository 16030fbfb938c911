//! What every daemon needs of its process: logging, signals, sockets, metrics and health.

pub mod daemon;
pub mod monitor;
pub(crate) mod pending;
pub mod socket;
