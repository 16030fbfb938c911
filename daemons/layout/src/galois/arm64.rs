//! The kernel for arm64.

#![allow(unsafe_code, reason = "vector loads and stores take pointers")]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::{Kernel, Products, multiply_add_bytes};

/// Those that this processor can run.
pub(super) fn kernels() -> Vec<Kernel> {
    let mut kernels = Vec::<Kernel>::new();
    if is_aarch64_feature_detected!("neon") {
        // SAFETY: the processor has NEON.
        kernels.push(|target, source, products| unsafe { with_neon(target, source, products) });
    }
    kernels
}

#[target_feature(enable = "neon")]
fn with_neon(target: &mut [u8], source: &[u8], products: &Products) {
    let low_products = load(&products.low);
    let high_products = load(&products.high);
    let half = vdupq_n_u8(0xf);
    let (targets, target_rest) = target.as_chunks_mut::<16>();
    let (sources, source_rest) = source.as_chunks::<16>();
    for (target, source) in targets.iter_mut().zip(sources) {
        let bytes = load(source);
        let low = vqtbl1q_u8(low_products, vandq_u8(bytes, half));
        let high = vqtbl1q_u8(high_products, vshrq_n_u8::<4>(bytes));
        let sum = veorq_u8(load(target), veorq_u8(low, high));
        // SAFETY: the target has 16 bytes, and the store needs no alignment.
        unsafe { vst1q_u8(target.as_mut_ptr(), sum) };
    }
    multiply_add_bytes(target_rest, source_rest, products);
}

#[target_feature(enable = "neon")]
fn load(bytes: &[u8; 16]) -> uint8x16_t {
    // SAFETY: there are 16 bytes, and the load needs no alignment.
    unsafe { vld1q_u8(bytes.as_ptr()) }
}
