//! Takes the place of the crate of this name, for openraft's own statistics.
//!
//! That one builds 26 MiB of tables when it is first used, which would be nine tenths of an idle metadata
//! server. This one has a bucket for each power of two.

use std::fmt;
use std::marker::PhantomData;

/// Counts of values, by their power of two.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram<Label = ()> {
    /// By the number of bits in a value.
    counts: [u64; 65],
    label: PhantomData<Label>,
}

impl<Label> Default for Histogram<Label> {
    fn default() -> Self {
        Self { counts: [0; 65], label: PhantomData }
    }
}

impl<Label> Histogram<Label> {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn record(&mut self, value: u64) {
        self.record_n(value, 1);
    }

    pub fn record_n(&mut self, value: u64, count: u64) {
        self.counts[(u64::BITS - value.leading_zeros()) as usize] += count;
    }

    pub fn percentile_stats(&self) -> PercentileStats {
        let samples: u64 = self.counts.iter().sum();
        let [p0_1, p1, p5, p10, p50, p90, p99, p99_9] = [1, 10, 50, 100, 500, 900, 990, 999]
            .map(|permille| self.bound_of(samples.saturating_mul(permille).div_ceil(1000)));
        PercentileStats { samples, p0_1, p1, p5, p10, p50, p90, p99, p99_9 }
    }

    /// The top of the bucket that has the value of this rank.
    fn bound_of(&self, rank: u64) -> u64 {
        let mut seen = 0;
        let bits = self.counts.iter().position(|count| {
            seen += count;
            seen >= rank
        });
        ((1_u128 << bits.unwrap_or(0)) - 1) as u64
    }
}

/// A histogram's usual percentiles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PercentileStats {
    pub samples: u64,
    pub p0_1: u64,
    pub p1: u64,
    pub p5: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

impl fmt::Display for PercentileStats {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} samples, p50 {}, p99 {}", self.samples, self.p50, self.p99)
    }
}

/// A line for each histogram.
#[derive(Clone, Debug, Default)]
pub struct AsciiChart(Vec<(String, PercentileStats)>);

impl AsciiChart {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn add(mut self, name: &str, histogram: Histogram) -> Self {
        self.0.push((name.to_owned(), histogram.percentile_stats()));
        self
    }

    pub fn detailed(&self) -> &Self {
        self
    }
}

impl fmt::Display for AsciiChart {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, stats) in &self.0 {
            writeln!(formatter, "{name}: {stats}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_the_tops_of_their_buckets() {
        let mut histogram = Histogram::<()>::new();
        for value in (0..100).chain([u64::MAX]) {
            histogram.record(value);
        }
        let PercentileStats { samples, p0_1, p50, p99_9, .. } = histogram.percentile_stats();
        assert_eq!((samples, p0_1, p50, p99_9), (101, 0, 63, u64::MAX));
    }
}
