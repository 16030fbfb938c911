//! A list of the objects among some keys, and of their bands that may not be holes.

use std::collections::BTreeMap;
use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands;
use cpfs_proto::FileState;

const MOST_OBJECTS: usize = 256;
/// It bounds the work as well as the answer, so runs that are joined count one by one.
const MOST_RUNS: usize = 4096;

/// What a listing says of one object.
#[derive(Clone, Debug, Default)]
pub struct Listed {
    /// `None` if the header is damaged.
    pub state: Option<FileState>,
    /// In order.
    pub runs: Vec<Range<u64>>,
}

/// The objects among some keys, or among the first of them if there are many.
#[derive(Clone, Debug)]
pub struct Listing {
    pub objects: BTreeMap<InodeNumber, Listed>,
    /// The key at which it stops. Nothing is known of those from here on.
    pub end: u128,
    runs_added: usize,
}

impl Listing {
    pub const MOST_OBJECTS: usize = MOST_OBJECTS;

    pub fn new() -> Self {
        Self { objects: BTreeMap::new(), end: bands::EVERYTHING.end, runs_added: 0 }
    }

    pub fn is_cut_short(&self) -> bool {
        self.end < bands::EVERYTHING.end
    }

    /// Adds the next object. If there is no room, it ends the listing before the object and returns false.
    pub fn add_object(&mut self, object: InodeNumber, state: Option<FileState>) -> bool {
        if self.objects.contains_key(&object) {
            return true;
        }
        if self.objects.len() >= MOST_OBJECTS || self.runs_added >= MOST_RUNS {
            self.end = bands::whole(object).start;
            return false;
        }
        self.objects.insert(object, Listed { state, runs: Vec::new() });
        true
    }

    /// Adds an object's next run. If there is no room, it ends the listing before the run and returns false.
    pub fn add_run(&mut self, object: InodeNumber, run: Range<u64>) -> bool {
        if self.runs_added >= MOST_RUNS {
            self.end = bands::span(object, run).start;
            return false;
        }
        self.runs_added += 1;
        let runs = &mut self.objects.entry(object).or_default().runs;
        match runs.last_mut() {
            Some(last) if last.end == run.start => last.end = run.end,
            _ => runs.push(run),
        }
        true
    }
}
