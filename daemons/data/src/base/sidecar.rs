//! The `.s` file that lies beside an object's `.d` and `.c` in format 1.
//!
//! It has a 64-byte header, and then a row of checksums for every five stripes: those of the four
//! data segments that the server holds of them, and then those of its one parity segment.

use bytes::{Buf, BufMut};
use cpfs_layout::checksum::{BLOCK_BYTES, crc32c, is_zero};
use cpfs_layout::stripe::{Part, SEGMENT_BYTES};
use cpfs_proto::{FileState, Share, Time};

pub const HEADER_BYTES: usize = 64;
pub const SUM_BYTES: usize = 4;
const SEGMENT_BLOCKS: u64 = SEGMENT_BYTES / BLOCK_BYTES as u64;
const MAGIC: &[u8; 4] = b"CPS\x01";
const SHARE_GENERATION_BYTES: usize = 7;
/// Format 1 has only the code 4+1.
const DATA_SEGMENTS: u64 = 4;
const DATA_SUMS: u64 = DATA_SEGMENTS * SEGMENT_BLOCKS;
const ROW_SUMS: u64 = DATA_SUMS + SEGMENT_BLOCKS;
pub const ROW_STRIPES: u64 = DATA_SEGMENTS + 1;

/// Where a block's checksum is.
pub fn sum_offset(part: Part, block: u64) -> u64 {
    let index = match part {
        Part::Data => block / DATA_SUMS * ROW_SUMS + block % DATA_SUMS,
        Part::Parity => block / SEGMENT_BLOCKS * ROW_SUMS + DATA_SUMS + block % SEGMENT_BLOCKS,
    };
    HEADER_BYTES as u64 + index * SUM_BYTES as u64
}

/// Where the row that has a stripe's checksums begins.
pub fn row_offset(stripe: u64) -> u64 {
    HEADER_BYTES as u64 + stripe / ROW_STRIPES * ROW_SUMS * SUM_BYTES as u64
}

/// The first stripe of the row at an offset.
pub fn row_stripe(offset: u64) -> u64 {
    offset.saturating_sub(HEADER_BYTES as u64) / (ROW_SUMS * SUM_BYTES as u64) * ROW_STRIPES
}

pub fn encode_header(state: &FileState) -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    for field in [state.fenced_below, state.newest_generation, state.end, state.end_generation] {
        header.put_u64_le(field);
    }
    let mtime = state.mtime.unwrap_or_default();
    header.put_i64_le(mtime.seconds);
    header.put_u32_le(mtime.nanoseconds);
    header.put_u8(state.mtime.is_some().into());
    // Generation 0 stands for no share.
    let share = state.share.unwrap_or_default();
    header.put_uint_le(share.generation, SHARE_GENERATION_BYTES);
    header.put_u16_le(share.width as u16);
    header.put_u16_le(share.position as u16);
    header.put_u32_le(crc32c(&header));
    header
}

/// Whether a header is sound, and of a later version. Such a header must not be taken for damage, and repaired.
pub fn is_newer(header: &[u8]) -> bool {
    let Some((body, sum)) = header.split_at_checked(HEADER_BYTES - SUM_BYTES) else { return false };
    body[..3] == MAGIC[..3] && body[3] > MAGIC[3] && sum == crc32c(body).to_le_bytes()
}

/// Returns `None` for a damaged header. One that never reached the disk reads as the state of a new file.
pub fn decode_header(header: &[u8]) -> Option<FileState> {
    if is_zero(header) {
        return Some(FileState::default());
    }
    let (body, sum) = header.split_at_checked(HEADER_BYTES - SUM_BYTES)?;
    let mut fields = body.strip_prefix(MAGIC)?;
    if sum != crc32c(body).to_le_bytes() {
        return None;
    }
    let fenced_below = fields.get_u64_le();
    let newest_generation = fields.get_u64_le();
    let end = fields.get_u64_le();
    let end_generation = fields.get_u64_le();
    let mtime = Time { seconds: fields.get_i64_le(), nanoseconds: fields.get_u32_le() };
    let has_mtime = fields.get_u8() != 0;
    let share = Share {
        generation: fields.get_uint_le(SHARE_GENERATION_BYTES),
        width: fields.get_u16_le().into(),
        position: fields.get_u16_le().into(),
    };
    let mtime = if has_mtime { Some(mtime) } else { None };
    let share = if share.generation > 0 { Some(share) } else { None };
    Some(FileState { fenced_below, newest_generation, end, end_generation, mtime, share, settled_record: 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_round_trips_and_any_changed_byte_is_noticed() {
        let mtime = Some(Time { seconds: -5, nanoseconds: 6 });
        let share = Some(Share { generation: 7 << 40, width: 1024, position: 8 });
        let state = FileState {
            fenced_below: 1,
            newest_generation: 2,
            end: 3,
            end_generation: 4,
            mtime,
            share,
            settled_record: 0,
        };
        assert_eq!(decode_header(&encode_header(&state)), Some(state));
        for index in 0..HEADER_BYTES {
            let mut header = encode_header(&state);
            header[index] ^= 1;
            assert_eq!((decode_header(&header), is_newer(&header)), (None, false));
        }
    }

    #[test]
    fn a_later_version_is_told_from_damage() {
        let body = [&b"CPS\x02"[..], &[7; 56]].concat();
        assert!(is_newer(&[&body[..], &crc32c(&body).to_le_bytes()].concat()));
    }

    #[test]
    fn the_sums_of_both_parts_fill_the_rows_without_overlap() {
        let data = (0..64).map(|block| sum_offset(Part::Data, block));
        let mut offsets: Vec<_> = data.chain((0..16).map(|block| sum_offset(Part::Parity, block))).collect();
        offsets.sort();
        assert_eq!(offsets, (64..row_offset(10)).step_by(SUM_BYTES).collect::<Vec<_>>());
    }
}
