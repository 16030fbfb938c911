//! The erasure codes of a run, and a check of parity that shares no arithmetic with the servers.

use cpfs_layout::Code;
use cpfs_layout::bands::STRIPE_BANDS;
use cpfs_layout::checksum::is_zero;

use crate::chance::{one_in, one_of};

/// Narrow codes are quicker to run, and lose a greater share of their servers.
const COMMON: [&str; 12] =
    ["4+1", "2+1", "1+1", "4+2", "4+2", "4+2", "2+2", "2+2", "1+2", "3+3", "2+3", "1+3"];

/// Each group's code. In half of the runs they are all the same.
pub fn draw(groups: usize) -> Vec<Code> {
    let draw_one = || match one_in(10) {
        true => one_of(&Vec::from_iter(Code::all())),
        false => one_of(&COMMON).parse().expect("a code"),
    };
    if one_in(2) { vec![draw_one(); groups] } else { (0..groups).map(|_| draw_one()).collect() }
}

/// Whether every parity of a band of an object is right. `blocks` are by role.
pub fn is_sound(code: Code, object: u64, band: u64, blocks: &[&[u8]]) -> bool {
    if blocks.iter().all(|block| is_zero(block)) {
        return true;
    }
    let servers = code.servers();
    let first = (object % servers as u64 + band / STRIPE_BANDS * code.data() as u64) as usize;
    let at = |position: usize| blocks[(first + position) % servers];
    (0..code.parity()).all(|parity| {
        // By Horner's rule, with 2 to the power of the parity as the variable.
        let mut sum = vec![0; at(0).len()];
        for index in (0..code.data()).rev() {
            for (sum, byte) in sum.iter_mut().zip(at(index)) {
                *sum = (0..parity).fold(*sum, |value, _| double(value)) ^ byte;
            }
        }
        sum == at(code.data() + parity)
    })
}

fn double(value: u8) -> u8 {
    value << 1 ^ if value < 0x80 { 0 } else { 0x1d }
}
