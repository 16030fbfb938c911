//! How CPFS's programs reach each other, and what every daemon needs to be watched and stopped.
//!
//! Each module imports only those above it.
//!
//! | Module | Holds |
//! |---|---|
//! | [`text`] | Reading what people write, and showing text to them safely |
//! | [`runtime`] | Logging, signals, sockets, metrics and health |
//! | [`pki`] | The CA, credentials, identities and file tokens |
//! | [`transport`] | Mutual TLS connections, gRPC channels and data frames |
//! | [`striping`] | The client of the data servers |
//! | [`admin`] | The client of the administration API |
//! | [`config`] | The config file that names a cluster |

pub mod admin;
mod compat;
pub mod config;
pub mod pki;
pub mod runtime;
pub mod striping;
pub mod text;
pub mod transport;

#[doc(hidden)]
pub use compat::*;
