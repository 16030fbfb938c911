//! CRC32C over 4 KiB blocks.

use std::sync::LazyLock;

#[doc(hidden)]
pub use crate::compat::xor_into;

pub const BLOCK_BYTES: usize = 4096;

static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
static ZEROS_CRC: LazyLock<u32> = LazyLock::new(|| crc32c(&ZEROS));
static ZEROS_SECOND_CRC: LazyLock<u32> = LazyLock::new(|| crc_fast::crc32_iso_hdlc(&ZEROS));

pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The CRC32C of a block padded with zeros, XOR that of a block of zeros.
///
/// So a hole's sum is 0 and needs no storing, and the sums of some blocks XOR to the sum of
/// their XOR, which lets parity be checked without moving the data.
pub fn block_sum(block: &[u8]) -> u32 {
    match block.len() {
        0 => 0,
        BLOCK_BYTES.. => crc32c(block) ^ *ZEROS_CRC,
        length => {
            let mut padded = ZEROS;
            padded[..length].copy_from_slice(block);
            crc32c(&padded) ^ *ZEROS_CRC
        }
    }
}

/// A second sum of a whole block, with the polynomial of IEEE 802.3. It is linear too, and is never stored.
///
/// A scrub compares these, so it finds a block that is wrong although its CRC32C is right.
pub fn second_sum(block: &[u8; BLOCK_BYTES]) -> u32 {
    crc_fast::crc32_iso_hdlc(block) ^ *ZEROS_SECOND_CRC
}

/// Whether every byte is zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(BLOCK_BYTES).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::parity::xor_into;

    #[test]
    fn the_crc_is_castagnoli() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn zeros_of_any_length_sum_to_nothing() {
        for length in [0, 1, 4095, 4096] {
            assert_eq!(block_sum(&ZEROS[..length]), 0);
        }
    }

    proptest! {
        #[test]
        fn sums_xor_like_their_blocks(long in vec(any::<u8>(), 4096), short in vec(any::<u8>(), 0..4096)) {
            let mut parity = long.clone();
            xor_into(&mut parity, &short);
            prop_assert_eq!(block_sum(&parity), block_sum(&long) ^ block_sum(&short));
        }
    }
}
