//! What each kind of call does.
//!
//! `filesystem.rs` receives a call and decodes its arguments. A function in `names.rs`, `attributes.rs`,
//! `data.rs` or `locks.rs` does the work, unless that is a single method of the client. The type of its result
//! picks the encoding of the reply, in `answers.rs`.

mod adapter;
mod answers;
mod attributes;
mod convert;
mod data;
mod filesystem;
mod handles;
mod locks;
mod names;
mod opening;
mod privileges;
mod stale_names;

pub use self::adapter::Adapter;
pub use self::stale_names::StaleNames;
