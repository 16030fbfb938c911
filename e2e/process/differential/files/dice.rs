//! A program's random choices, which favour the places where filesystems go wrong.

use std::ops::Range;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::call::{PAGE, SEGMENT, STRIPE};

/// The sizes that files stay near, by seed. In the largest, they are nearly all holes.
const SPANS: [u64; 3] = [40 << 20, 5 * PAGE, 5 * STRIPE];

/// A seeded source of offsets, lengths and other choices.
pub struct Dice {
    random: StdRng,
    pub span: u64,
    /// Offsets that calls gather around, so that they meet each other also in a large file.
    centres: [u64; 5],
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let span = SPANS[seed as usize % SPANS.len()];
        let centres = std::array::from_fn(|_| random.random_range(0..span));
        Self { random, span, centres }
    }

    pub fn within(&mut self, range: Range<u64>) -> u64 {
        self.random.random_range(range)
    }

    pub fn index(&mut self, count: usize) -> usize {
        self.random.random_range(0..count)
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.random.random_ratio(1, count)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())]
    }

    /// A seed for the bytes of a write.
    pub fn fill(&mut self) -> u64 {
        self.within(0..1 << 32)
    }

    /// An offset for a file of this size: often at or near its end, or a page's, a segment's or a stripe's.
    pub fn offset(&mut self, size: u64) -> u64 {
        let centre = self.centres[self.index(self.centres.len())];
        let unit = self.pick(&[1, PAGE, SEGMENT, STRIPE]);
        let mark = if self.one_in(5) { size } else { centre / unit * unit };
        let reach = self.pick(&[0, 2, 100, PAGE, STRIPE]).min(self.span / 4);
        (mark + self.within(0..2 * reach + 1)).saturating_sub(reach)
    }

    /// A length of at least one byte.
    pub fn length(&mut self) -> u64 {
        let most = self.pick(&[8, 200, PAGE, 3 * PAGE, 2 * SEGMENT, 3 * STRIPE]).min(self.span / 2);
        let length = self.within(1..most + 1);
        if self.one_in(5) { length.next_multiple_of(PAGE) } else { length }
    }
}
