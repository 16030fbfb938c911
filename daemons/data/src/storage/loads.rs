//! What a read needs from the disk, when that is not in memory.
//!
//! 1. The store asks the base a *query*, with no waiting. If that fails, the read is [`Blocked`].
//! 2. The caller takes the *loads* that the read left, and runs them on other threads.
//! 3. It keeps their answers in its [`Loaded`], lends that to the store, and tries the read again.
//!
//! An answer holds for as long as its base does, since the overlay hides whatever is changed in place meanwhile.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_proto::FileState;

use crate::base::{Base, Listing, Stretch, read_stretch};
use crate::files::{LocalFile, Patience};
use crate::objects::{Extent, Usage};

/// The error of a call that has changed nothing, and can be made again once the disk has done something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocked;

/// A question for the base. Ranges are pairs, so that queries can be sorted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Query {
    State(InodeNumber),
    Extents(InodeNumber, (u64, u64)),
    NextData(InodeNumber, u64),
    /// The usage of the `visible` bands, and that of the overlay's blocks, which is added to it.
    Usage {
        object: InodeNumber,
        visible: Vec<(u64, u64)>,
        overlaid: Usage,
    },
    List(Vec<(u128, u128)>),
    /// Bytes of a file, once the direct writes up to the one numbered `write` have been made to them.
    Stretch {
        file: LocalFile,
        bytes: (u64, u64),
        write: u64,
    },
}

/// The base's answer to the [`Query`] of the same name.
#[derive(Clone)]
pub(super) enum Answer {
    State(Option<FileState>),
    Extents(Vec<Extent>),
    NextData(Option<Extent>),
    Usage(Usage),
    List(Listing),
    Stretch(Stretch),
}

impl Query {
    fn ask(&self, base: &Base, patience: Patience) -> io::Result<Answer> {
        Ok(match self {
            Self::State(object) => Answer::State(base.state(*object, patience)?),
            Self::Extents(object, (start, end)) => {
                Answer::Extents(base.extents(*object, &(*start..*end), patience)?)
            }
            Self::NextData(object, from) => Answer::NextData(base.next_data(*object, *from, patience)?),
            Self::Usage { object, visible, overlaid } => {
                let mut usage = *overlaid;
                for (start, end) in visible {
                    usage += base.usage(*object, &(*start..*end), patience)?;
                }
                Answer::Usage(usage)
            }
            Self::List(spans) => {
                let spans: Vec<_> = spans.iter().map(|(start, end)| *start..*end).collect();
                Answer::List(base.list(&spans, patience)?)
            }
            Self::Stretch { file, bytes: (start, end), .. } => {
                Answer::Stretch(read_stretch(&base.files, *file, *start..*end, patience)?)
            }
        })
    }
}

/// A query to ask on a thread that may wait.
pub struct Load {
    base: Arc<Base>,
    version: u64,
    query: Query,
}

/// A load that has been run.
pub struct LoadEnd {
    version: u64,
    query: Query,
    answer: io::Result<Answer>,
}

impl Load {
    pub fn run(self) -> LoadEnd {
        LoadEnd {
            version: self.version,
            answer: self.query.ask(&self.base, Patience::Waiting),
            query: self.query,
        }
    }
}

/// The answers that one task has had.
#[derive(Default)]
pub struct Loaded {
    /// That of the base which they are of.
    version: u64,
    answers: BTreeMap<Query, Answer>,
}

impl Loaded {
    fn find(&self, query: &Query) -> Option<Answer> {
        match query {
            // Any moment during the request will do, or a busy writer could keep it from ever being answered.
            Query::Usage { object, .. } => {
                let least = Query::Usage { object: *object, visible: Vec::new(), overlaid: Usage::default() };
                let (found, answer) = self.answers.range(least..).next()?;
                matches!(found, Query::Usage { object: same, .. } if same == object).then(|| answer.clone())
            }
            Query::Stretch { file, bytes: (start, end), write } => {
                self.find_stretch(*file, *start..*end, *write)
            }
            _ => self.answers.get(query).cloned(),
        }
    }

    /// A stretch can be part of one that was read before the overlay hid the rest.
    fn find_stretch(&self, file: LocalFile, bytes: Range<u64>, write: u64) -> Option<Answer> {
        let greatest = Query::Stretch { file, bytes: (bytes.start, u64::MAX), write: u64::MAX };
        for found in self.answers.range(..=greatest).rev() {
            let (Query::Stretch { file: same, bytes: (start, end), write: after }, Answer::Stretch(stretch)) =
                found
            else {
                return None;
            };
            if *same != file || *end <= bytes.start {
                return None;
            }
            if bytes.end <= *end && write <= *after {
                let part = (bytes.start - start) as usize..(bytes.end - start) as usize;
                return Some(Answer::Stretch(Stretch {
                    bytes: stretch.bytes.slice(part),
                    absent: stretch.absent.clone(),
                }));
            }
        }
        None
    }
}

/// The store's side of loading.
#[derive(Default)]
pub struct Loader {
    /// How many times the base has been replaced.
    version: u64,
    /// The answers of the task that is using the store.
    lent: Loaded,
    wanted: Vec<Load>,
}

impl Loader {
    pub(super) fn replace_base(&mut self) {
        self.version += 1;
    }

    /// Gives the store a task's answers, until [`Self::give_back`].
    pub fn lend(&mut self, loaded: &mut Loaded) {
        self.lent = std::mem::take(loaded);
        if self.lent.version != self.version {
            self.lent = Loaded { version: self.version, answers: BTreeMap::new() };
        }
    }

    /// Returns the loads that the task's reads have left.
    pub fn give_back(&mut self, loaded: &mut Loaded) -> Vec<Load> {
        *loaded = std::mem::take(&mut self.lent);
        let mut wanted = std::mem::take(&mut self.wanted);
        wanted.sort_by(|one, other| one.query.cmp(&other.query));
        wanted.dedup_by(|one, other| one.query == other.query);
        wanted
    }

    /// Adds a load's answer to a task's. An error means that the disk has failed, or cannot be believed.
    pub fn finish(&self, loaded: &mut Loaded, end: LoadEnd) -> io::Result<()> {
        // The files of an earlier base may have been reused, so even its errors mean nothing.
        if end.version == self.version && loaded.version == self.version {
            loaded.answers.insert(end.query, end.answer?);
        }
        Ok(())
    }

    pub(super) fn ask(&mut self, base: &Arc<Base>, query: Query) -> Result<Answer, Blocked> {
        if let Some(answer) = self.lent.find(&query) {
            return Ok(answer);
        }
        // Any error is left for a load to meet again.
        let Ok(answer) = query.ask(base, Patience::Cached) else {
            self.wanted.push(Load { base: base.clone(), version: self.version, query });
            return Err(Blocked);
        };
        // Bytes are costly to read again, and may have left the cache by the next try.
        if matches!(answer, Answer::Stretch(_)) {
            self.lent.answers.insert(query, answer.clone());
        }
        Ok(answer)
    }
}
