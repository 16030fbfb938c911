//! Parity arithmetic. A stripe's parity is the XOR of its data segments.
//!
//! Three things follow from that:
//!
//! - Any one of a stripe's five segments is the XOR of the other four, which is how it is reconstructed.
//! - A *delta* is a segment's old bytes XOR its new ones. XORed into the parity, it brings that up to date.
//! - The checksums of a band's five blocks XOR to zero as the blocks do, since `checksum::block_sum` is
//!   linear.

use crate::stripe::SEGMENT_BYTES;

/// XORs `source` into the start of `target`, as far as the shorter goes.
pub fn xor_into(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}

/// The parity of one stripe, built up from slices of its data segments. Bytes that are not added count as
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
    /// Adds the bytes at `offset` within one of the data segments. Slices may come in any order.
    pub fn add(&mut self, offset: usize, data: &[u8]) {
        debug_assert!(offset + data.len() <= SEGMENT_BYTES as usize, "a slice lies within one segment");
        if self.bytes.len() < offset {
            self.bytes.resize(offset, 0);
        }
        let (overlapping, beyond) = data.split_at(data.len().min(self.bytes.len() - offset));
        xor_into(&mut self.bytes[offset..], overlapping);
        self.bytes.extend_from_slice(beyond);
    }

    /// The parity segment, as far as the longest data segment goes.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// Whether a band's parity matches its data, going by each server's checksum of its block. A checksum that is
/// missing is a mismatch.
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
