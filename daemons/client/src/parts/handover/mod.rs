//! What one process leaves for the next that serves its mount, and what it has from the last.
//!
//! In a *handover*, a *successor* takes over from a *predecessor*, on the same machine and in the same sessions.
//! `tasks::handover` gives the steps. The predecessor writes each row of the [`HandoverLog`] before the row's
//! consequences can be seen, so it may die at any moment.

mod inherited;
mod interrupted;
mod log;
mod rows;

pub use self::inherited::InheritedLeases;
pub use self::interrupted::{InterruptedCalls, RepeatedMutation};
pub use self::log::HandoverLog;

/// How far this client has gone in leaving its mount to a successor. It only moves forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Departure {
    #[default]
    NotBegun,
    /// Mapped writes are no longer put off, since a successor would not know of them.
    WritingBack,
    /// The client is also about to stop taking calls, and leaves new writes for its successor.
    HoldingWrites,
}

impl Departure {
    pub fn advance_to(&mut self, next: Self) {
        *self = next.max(*self);
    }
}
