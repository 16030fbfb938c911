//! Dividing dirty bytes among writes.

use std::ops::Range;
use std::sync::Arc;

use cpfs_layout::checksum::BLOCK_BYTES;

use super::extents::Run;

pub const BLOCK: u64 = BLOCK_BYTES as u64;

/// The most that one write carries, which keeps each request well within a frame.
pub const PAYLOAD_BYTES: u64 = 4 << 20;
/// Scattered runs that are shorter than this go many to a write.
const SHORT_RUN_BYTES: u64 = 32 << 10;
const RUNS_PER_PAYLOAD: usize = 128;

/// Which of a file's bytes may go as fresh stripes.
#[derive(Clone, Copy)]
pub struct Fresh {
    pub from: u64,
    /// A length that is whole stripes in every copy, and no more than a payload.
    pub unit_bytes: u64,
}

/// The bytes of one write.
pub struct Payload {
    /// Ranges of runs, in order. There is at least one, and a fresh payload has no more.
    pieces: Vec<(Arc<Run>, Range<u64>)>,
    is_fresh: bool,
}

impl Payload {
    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    pub fn pieces(&self) -> &[(Arc<Run>, Range<u64>)] {
        &self.pieces
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> + Clone {
        self.pieces.iter().map(|(_, range)| range.clone())
    }

    /// The range from its first byte to its last.
    pub fn span(&self) -> Range<u64> {
        self.pieces[0].1.start..self.pieces[self.pieces.len() - 1].1.end
    }

    pub fn bytes(&self) -> u64 {
        self.ranges().map(|range| range.end - range.start).sum()
    }
}

/// Divides runs, which are in order, into payloads.
pub fn divide(runs: Vec<Run>, fresh: Option<Fresh>) -> Vec<Payload> {
    let mut payloads = Vec::new();
    let mut short_runs: Vec<(Arc<Run>, Range<u64>)> = Vec::new();
    for run in runs {
        let range = run.range();
        let is_short = range.end - range.start < SHORT_RUN_BYTES;
        if let Some((_, last)) = short_runs.last() {
            // A request that names a block twice could not be served for an absent server.
            let shares_block = (last.end - 1) / BLOCK == range.start / BLOCK;
            if !is_short || shares_block || short_runs.len() == RUNS_PER_PAYLOAD {
                payloads.push(Payload { pieces: std::mem::take(&mut short_runs), is_fresh: false });
            }
        }
        if is_short {
            short_runs.push((Arc::new(run), range));
        } else {
            divide_long(Arc::new(run), fresh, &mut payloads);
        }
    }
    if !short_runs.is_empty() {
        payloads.push(Payload { pieces: short_runs, is_fresh: false });
    }
    payloads
}

fn divide_long(run: Arc<Run>, fresh: Option<Fresh>, payloads: &mut Vec<Payload>) {
    let Range { mut start, end } = run.range();
    let most_bytes = fresh.map_or(PAYLOAD_BYTES, |fresh| PAYLOAD_BYTES / fresh.unit_bytes * fresh.unit_bytes);
    let fresh = match fresh {
        Some(Fresh { from, unit_bytes }) => {
            start.max(from).next_multiple_of(unit_bytes)..end / unit_bytes * unit_bytes
        }
        None => 0..0,
    };
    while start < end {
        let is_fresh = fresh.contains(&start);
        let edge = if is_fresh {
            fresh.end
        } else if start < fresh.start && !fresh.is_empty() {
            fresh.start
        } else {
            end
        };
        let stop = edge.min(start + most_bytes);
        payloads.push(Payload { pieces: vec![(run.clone(), start..stop)], is_fresh });
        start = stop;
    }
}
