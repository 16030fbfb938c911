//! Parity arithmetic: a Reed-Solomon code over the field in `galois`.
//!
//! Parity j of a stripe is the sum, over its data segments i, of 2^(i × j) times that segment. This is the matrix of
//! ISA-L's `gf_gen_rs_matrix`. With up to three parities, any k of its rows are independent. It follows that:
//!
//! - The first parity is the XOR of the data, and with one data segment every parity is a copy of it.
//! - Any segment is a sum of multiples of any k others, which is how it is reconstructed.
//! - A *delta* is a segment's old bytes XOR its new ones. A multiple of it brings each parity up to date.
//! - Each parity gives an *equation*: a sum of multiples of a band's blocks that is zero. The checksums of
//!   those multiples XOR to zero too, since `checksum::second_sum` is linear.

use crate::checksum::{BLOCK_BYTES, second_sum};
use crate::code::{Code, SEGMENT_BYTES};
pub use crate::galois::xor_into;
use crate::galois::{inverse, multiply_add, power_of_two};

impl Code {
    /// How many times the data segment `index` is in the segment at a position.
    pub fn coefficient(self, position: usize, index: usize) -> u8 {
        match position.checked_sub(self.data()) {
            Some(parity) => power_of_two(parity * index),
            None => u8::from(position == index),
        }
    }

    /// The factors by which the segments at k known positions add up to the wanted one.
    ///
    /// It is `None` unless there are just k of them, and all differ.
    pub fn recipe(self, known: &[usize], wanted: usize) -> Option<Vec<u8>> {
        let count = self.data();
        if known.len() != count {
            return None;
        }
        // One linear equation for each data segment, solved by Gauss-Jordan elimination.
        let equation = |index| known.iter().chain([&wanted]).map(|at| self.coefficient(*at, index)).collect();
        let mut rows: Vec<Vec<u8>> = (0..count).map(equation).collect();
        for column in 0..count {
            let found = (column..count).find(|row| rows[*row][column] != 0)?;
            rows.swap(column, found);
            let mut pivot = vec![0; count + 1];
            multiply_add(&mut pivot, &rows[column], inverse(rows[column][column]));
            for row in &mut rows {
                let factor = row[column];
                multiply_add(row, &pivot, factor);
            }
            rows[column] = pivot;
        }
        Some(rows.iter().map(|row| row[count]).collect())
    }

    /// The checksum of what the block at a position adds to the equation of one parity, counted from 0.
    pub fn equation_sum(self, parity: usize, position: usize, block: &[u8]) -> u32 {
        let own = self.data() + parity;
        let factor =
            if position < self.data() { self.coefficient(own, position) } else { u8::from(position == own) };
        if factor == 0 || block.is_empty() {
            return 0;
        }
        let mut multiple = [0; BLOCK_BYTES];
        multiply_add(&mut multiple, block, factor);
        second_sum(&multiple)
    }

    /// Whether the whole blocks of a band, by position, satisfy every parity. If not, it looks for the wrong one.
    pub fn judge(self, blocks: &[&[u8]]) -> Verdict {
        let positions = || 0..self.servers();
        if self.agree(blocks, &positions().collect::<Vec<_>>()) {
            return Verdict::Sound;
        }
        let is_wrong = |suspect: &usize| {
            self.agree(blocks, &positions().filter(|position| position != suspect).collect::<Vec<_>>())
        };
        // With one parity, the rest agree whichever block is left out.
        match positions().find(is_wrong) {
            Some(position) if self.parity() > 1 => Verdict::Wrong(position),
            _ => Verdict::Unsound,
        }
    }

    /// Whether the blocks at the first k of some positions give those at the rest.
    fn agree(self, blocks: &[&[u8]], positions: &[usize]) -> bool {
        let (known, rest) = positions.split_at(self.data());
        rest.iter().all(|wanted| {
            let mut expected = [0; BLOCK_BYTES];
            for (position, factor) in known.iter().zip(self.recipe(known, *wanted).unwrap_or_default()) {
                multiply_add(&mut expected, blocks[*position], factor);
            }
            expected == blocks[*wanted]
        })
    }
}

/// What the blocks of one band say of each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Sound,
    /// All but the block at this position agree.
    Wrong(usize),
    /// They disagree, and no one block accounts for that.
    Unsound,
}

/// One parity of one stripe, built up from slices of its data segments. Bytes that are not added count as
/// zeros.
pub struct StripeParity {
    /// As long as the furthest byte that was added. So the first segment is copied, and nothing is zeroed
    /// first.
    bytes: Vec<u8>,
}

impl Default for StripeParity {
    fn default() -> Self {
        Self { bytes: Vec::with_capacity(SEGMENT_BYTES as usize) }
    }
}

impl StripeParity {
    /// Adds the bytes at `offset` within one of the data segments to a first parity.
    pub fn add(&mut self, offset: usize, data: &[u8]) {
        self.add_multiple(offset, data, 1);
    }

    /// Adds them to any parity, given their segment's coefficient. Slices may come in any order.
    pub fn add_multiple(&mut self, offset: usize, data: &[u8], factor: u8) {
        debug_assert!(offset + data.len() <= SEGMENT_BYTES as usize, "a slice lies within one segment");
        add_multiple(&mut self.bytes, offset, data, factor);
    }

    /// The parity segment, as far as the longest data segment goes.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// Adds a multiple of some bytes at an offset of a sum, which ends in zeros and grows as it must.
pub fn add_multiple(sum: &mut Vec<u8>, offset: usize, bytes: &[u8], factor: u8) {
    if factor == 1 && sum.len() == offset {
        return sum.extend_from_slice(bytes);
    }
    sum.resize(sum.len().max(offset + bytes.len()), 0);
    multiply_add(&mut sum[offset..], bytes, factor);
}

/// Whether one equation holds, going by each server's checksum of its part. A checksum that is missing is a mismatch.
pub fn checksums_agree(sums: impl IntoIterator<Item = Option<u32>>) -> bool {
    let mut total = 0;
    for sum in sums {
        let Some(sum) = sum else { return false };
        total ^= sum;
    }
    total == 0
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::galois::tests::plain_multiply;

    /// A band of a code, by position, encoded as ISA-L's matrix defines and with none of the code under test.
    fn plain_band(code: Code, length: usize) -> Vec<Vec<u8>> {
        let byte = |index: usize, at: usize| ((at * 131 + index * 71 + 5) ^ (at * index / 3)) as u8;
        let mut blocks: Vec<Vec<u8>> =
            (0..code.data()).map(|index| (0..length).map(|at| byte(index, at)).collect()).collect();
        let mut generator = 1;
        for _ in 0..code.parity() {
            let mut parity = vec![0; length];
            let mut factor = 1;
            for block in &blocks[..code.data()] {
                for (sum, byte) in parity.iter_mut().zip(block) {
                    *sum ^= plain_multiply(factor, *byte);
                }
                factor = plain_multiply(factor, generator);
            }
            blocks.push(parity);
            generator = plain_multiply(generator, 2);
        }
        blocks
    }

    #[test]
    fn every_code_encodes_as_the_plain_version_does() {
        for code in Code::all() {
            let blocks = plain_band(code, 100);
            for position in code.data()..code.servers() {
                let mut parity = StripeParity::default();
                for (index, block) in blocks[..code.data()].iter().enumerate() {
                    parity.add_multiple(37, &block[37..], code.coefficient(position, index));
                    parity.add_multiple(0, &block[..37], code.coefficient(position, index));
                }
                assert_eq!(parity.into_bytes(), blocks[position], "{code}, position {position}");
            }
        }
    }

    #[test]
    fn every_code_decodes_each_pattern_of_up_to_m_losses() {
        let mut patterns = 0;
        for code in Code::all() {
            let blocks = plain_band(code, 100);
            for losses in (1..1u32 << code.servers()).filter(|set| set.count_ones() as usize <= code.parity())
            {
                let (lost, left): (Vec<_>, Vec<_>) =
                    (0..code.servers()).partition(|at| losses >> at & 1 == 1);
                let known = &left[..code.data()];
                for wanted in lost {
                    let mut decoded = Vec::new();
                    for (position, factor) in known.iter().zip(code.recipe(known, wanted).unwrap()) {
                        add_multiple(&mut decoded, 0, &blocks[*position], factor);
                    }
                    assert_eq!(decoded, blocks[wanted], "{code}, losses {losses:b}");
                }
                patterns += 1;
            }
        }
        assert_eq!(patterns, 3135);
        assert_eq!(Code::DEFAULT.recipe(&[0, 1, 2], 3), None);
        assert_eq!(Code::DEFAULT.recipe(&[0, 1, 2, 2], 3), None);
    }

    #[test]
    fn a_wrong_block_shows_in_the_checksums_and_two_parities_tell_which_it_is() {
        for code in Code::all() {
            let sound = plain_band(code, BLOCK_BYTES);
            let judge =
                |blocks: &[Vec<u8>]| code.judge(&blocks.iter().map(Vec::as_slice).collect::<Vec<_>>());
            let sums_agree = |blocks: &[Vec<u8>]| {
                (0..code.parity()).all(|parity| {
                    let sum = |(at, block): (usize, &Vec<u8>)| code.equation_sum(parity, at, block);
                    checksums_agree(blocks.iter().enumerate().map(sum).map(Some))
                })
            };
            assert!(judge(&sound) == Verdict::Sound && sums_agree(&sound), "{code}");
            for position in 0..code.servers() {
                let mut blocks = sound.clone();
                blocks[position][9] ^= 0x40;
                let expected = if code.parity() == 1 { Verdict::Unsound } else { Verdict::Wrong(position) };
                assert!(judge(&blocks) == expected && !sums_agree(&blocks), "{code}, position {position}");
                blocks[(position + 1) % code.servers()][10] ^= 1;
                assert_eq!(judge(&blocks), Verdict::Unsound, "{code}, position {position} and the next");
            }
        }
    }

    fn parity_of(segments: &[Vec<u8>]) -> Vec<u8> {
        let mut parity = StripeParity::default();
        for segment in segments {
            parity.add(0, segment);
        }
        parity.into_bytes()
    }

    fn segments() -> impl Strategy<Value = Vec<Vec<u8>>> {
        vec(vec(any::<u8>(), 64), 4)
    }

    #[test]
    fn short_segments_end_in_zeros() {
        assert_eq!(parity_of(&[vec![1], vec![], vec![3, 4, 5], vec![8, 4]]), [10, 0, 5]);
    }

    #[test]
    fn checksums_agree_only_if_all_are_there_and_cancel_out() {
        assert!(checksums_agree([1, 2, 4, 0, 7].map(Some)));
        assert!(!checksums_agree([1, 2, 4, 0, 6].map(Some)));
        assert!(!checksums_agree([Some(1), Some(2), Some(4), None, Some(7)]));
    }

    proptest! {
        #[test]
        fn parity_is_the_same_however_the_segments_are_sliced(segments in segments(), cut in 0..=64usize) {
            let mut parity = StripeParity::default();
            for segment in &segments {
                parity.add(cut, &segment[cut..]);
                parity.add(0, &segment[..cut]);
            }
            let byte = |at: usize| segments[0][at] ^ segments[1][at] ^ segments[2][at] ^ segments[3][at];
            prop_assert_eq!(parity.into_bytes(), (0..64).map(byte).collect::<Vec<_>>());
        }

        #[test]
        fn any_segment_is_the_xor_of_the_other_four(mut segments in segments(), lost in 0..5usize) {
            segments.push(parity_of(&segments));
            let lost = segments.remove(lost);
            prop_assert_eq!(parity_of(&segments), lost);
        }

        #[test]
        fn a_delta_brings_parity_up_to_date(mut segments in segments(), new in vec(any::<u8>(), 64)) {
            let mut parity = parity_of(&segments);
            let mut delta = std::mem::replace(&mut segments[2], new.clone());
            xor_into(&mut delta, &new);
            xor_into(&mut parity, &delta);
            prop_assert_eq!(parity, parity_of(&segments));
        }
    }
}
