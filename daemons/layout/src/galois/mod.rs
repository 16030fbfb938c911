//! Arithmetic in GF(2^8), with the polynomial 0x11d. Its elements are bytes, and addition is XOR.
//!
//! All coding comes down to one loop, [`multiply_add`]. A *kernel* is a version of that loop for one kind of processor.
//! The vector kernels split each byte into halves, and look both up in tables of 16 products with one shuffle each.

#[cfg(target_arch = "aarch64")]
mod arm64;
#[cfg(target_arch = "x86_64")]
mod x86_64;

use std::sync::LazyLock;

#[cfg(target_arch = "aarch64")]
use self::arm64::kernels as vector_kernels;
#[cfg(target_arch = "x86_64")]
use self::x86_64::kernels as vector_kernels;

const POLYNOMIAL: u16 = 0x11d;

/// The powers of 2, twice over, so that a sum of two logarithms needs no reduction.
const POWERS: [u8; 510] = {
    let mut powers = [0; 510];
    let mut value = 1u16;
    let mut exponent = 0;
    while exponent < powers.len() {
        powers[exponent] = value as u8;
        value <<= 1;
        if value > 0xff {
            value ^= POLYNOMIAL;
        }
        exponent += 1;
    }
    powers
};

/// The logarithm of each byte but 0.
const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// Each factor's products with every low half of a byte, and with every high half.
static PRODUCTS: LazyLock<[Products; 256]> = LazyLock::new(|| {
    std::array::from_fn(|factor| Products {
        low: std::array::from_fn(|half| multiply(factor as u8, half as u8)),
        high: std::array::from_fn(|half| multiply(factor as u8, (half as u8) << 4)),
    })
});

/// The fastest kernel that this processor has.
static KERNEL: LazyLock<Kernel> = LazyLock::new(|| vector_kernels().pop().unwrap_or(multiply_add_bytes));

/// One factor's products with each half of a byte. The two XOR to its product with the byte.
struct Products {
    low: [u8; 16],
    high: [u8; 16],
}

/// Adds the product of a source to a target of the same length.
type Kernel = fn(&mut [u8], &[u8], &Products);

#[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64")))]
fn vector_kernels() -> Vec<Kernel> {
    Vec::new()
}

pub fn multiply(one: u8, other: u8) -> u8 {
    if one == 0 || other == 0 { 0 } else { POWERS[logarithm(one) + logarithm(other)] }
}

/// The inverse of any byte but 0.
pub fn inverse(value: u8) -> u8 {
    debug_assert_ne!(value, 0, "zero has no inverse");
    POWERS[255 - logarithm(value)]
}

pub fn power_of_two(exponent: usize) -> u8 {
    POWERS[exponent % 255]
}

fn logarithm(value: u8) -> usize {
    LOGARITHMS[usize::from(value)].into()
}

/// XORs `source` into the start of `target`, as far as the shorter goes.
pub fn xor_into(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}

/// Adds `factor` times `source` to the start of `target`, as far as the shorter goes.
pub fn multiply_add(target: &mut [u8], source: &[u8], factor: u8) {
    let length = target.len().min(source.len());
    match factor {
        0 => {}
        1 => xor_into(target, source),
        _ => KERNEL(&mut target[..length], &source[..length], &PRODUCTS[usize::from(factor)]),
    }
}

/// The kernel for any processor, and for the bytes that do not fill a vector.
fn multiply_add_bytes(target: &mut [u8], source: &[u8], products: &Products) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= products.low[usize::from(source & 0xf)] ^ products.high[usize::from(source >> 4)];
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Multiplication by shifts, which shares no table with the code under test.
    pub fn plain_multiply(one: u8, other: u8) -> u8 {
        let mut product = 0u16;
        for bit in (0..8).rev() {
            product <<= 1;
            if product > 0xff {
                product ^= 0x11d;
            }
            if other >> bit & 1 == 1 {
                product ^= u16::from(one);
            }
        }
        product as u8
    }

    #[test]
    fn the_tables_agree_with_multiplication_by_shifts() {
        for one in 0..=255 {
            for other in 0..=255 {
                assert_eq!(multiply(one, other), plain_multiply(one, other));
            }
            assert!(one == 0 || plain_multiply(one, inverse(one)) == 1);
        }
    }

    #[test]
    fn every_kernel_agrees_with_multiplication_by_shifts_at_any_length_and_alignment() {
        let mut kernels = vector_kernels();
        if cfg!(any(target_arch = "aarch64", target_arch = "x86_64")) {
            assert!(!kernels.is_empty(), "this processor has no vector kernel to test");
        }
        kernels.push(multiply_add_bytes);
        let source: Vec<u8> = (0..400u32).map(|at| (at * 167 + 13) as u8).collect();
        let before: Vec<u8> = (0..400u32).map(|at| (at * 59 + at / 7) as u8).collect();
        let ranges = (0..70).map(|length| length % 5..length % 5 + length).chain([0..256, 3..399]);
        for range in ranges {
            for factor in 0..=255 {
                let mut expected = before.clone();
                for at in range.clone() {
                    expected[at] ^= plain_multiply(factor, source[at]);
                }
                for kernel in &kernels {
                    let mut target = before.clone();
                    kernel(
                        &mut target[range.clone()],
                        &source[range.clone()],
                        &PRODUCTS[usize::from(factor)],
                    );
                    assert_eq!(target, expected, "factor {factor}, bytes {range:?}");
                }
                let mut target = before.clone();
                multiply_add(&mut target[range.start..], &source[range.clone()], factor);
                assert_eq!(target, expected, "factor {factor}, bytes {range:?}");
            }
        }
    }
}
