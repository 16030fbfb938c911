//! Parity arithmetic. A stripe's parity is the XOR of its data segments.

/// XORs `source` into the start of `target`, as far as the shorter goes.
pub fn xor_into(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}
