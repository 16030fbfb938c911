//! What happened in a round, and how a failure prints it.

use std::time::Duration;
use std::{fmt, io};

use super::call::{Call, Outcome};
use super::listing::Listing;
use super::model::Tree;

/// Everything that was observed in a round.
pub struct History {
    pub before: Tree,
    /// The racing calls, in the order of their starts.
    pub events: Vec<Event>,
    /// What each mount listed once every call had returned.
    pub after: [io::Result<Listing>; 2],
}

/// One call that was made. Its times count from the start of the round's race.
pub struct Event {
    pub mount: usize,
    pub call: Call,
    pub start: Duration,
    pub end: Duration,
    pub outcome: Outcome,
}

impl Event {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.start <= other.end && other.start <= self.end
    }
}

impl fmt::Display for History {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        writeln!(formatter, "before:")?;
        write_listing(formatter, &self.before.listing())?;
        writeln!(formatter, "calls, with their starts and ends in microseconds:")?;
        for Event { mount, call, start, end, outcome } in &self.events {
            write!(formatter, "  {:6} {:6}  mount {mount}  {call:?}: ", start.as_micros(), end.as_micros())?;
            match outcome {
                Ok(()) => writeln!(formatter, "succeeded")?,
                Err(errno) => writeln!(formatter, "{errno}")?,
            }
        }
        for (mount, listing) in self.after.iter().enumerate() {
            writeln!(formatter, "after, on mount {mount}:")?;
            match listing {
                Ok(listing) => write_listing(formatter, listing)?,
                Err(error) => writeln!(formatter, "  error: {error}")?,
            }
        }
        Ok(())
    }
}

fn write_listing(formatter: &mut fmt::Formatter, listing: &Listing) -> fmt::Result {
    for (path, listed) in listing {
        writeln!(formatter, "  {path:8} {:?}, link count {}", listed.inode, listed.links)?;
    }
    Ok(())
}
