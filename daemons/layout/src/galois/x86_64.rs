//! The kernels for x86-64.

#![allow(unsafe_code, reason = "vector loads and stores take pointers")]

use std::arch::x86_64::*;

use super::{Kernel, Products, multiply_add_bytes};

/// Those that this processor can run, from the slowest to the fastest.
pub(super) fn kernels() -> Vec<Kernel> {
    let mut kernels = Vec::<Kernel>::new();
    if is_x86_feature_detected!("ssse3") {
        // SAFETY: the processor has SSSE3.
        kernels.push(|target, source, products| unsafe { with_ssse3(target, source, products) });
    }
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        kernels.push(|target, source, products| unsafe { with_avx2(target, source, products) });
    }
    kernels
}

#[target_feature(enable = "ssse3")]
fn with_ssse3(target: &mut [u8], source: &[u8], products: &Products) {
    let low_products = load_16(&products.low);
    let high_products = load_16(&products.high);
    let half = _mm_set1_epi8(0xf);
    let (targets, target_rest) = target.as_chunks_mut::<16>();
    let (sources, source_rest) = source.as_chunks::<16>();
    for (target, source) in targets.iter_mut().zip(sources) {
        let bytes = load_16(source);
        let low = _mm_shuffle_epi8(low_products, _mm_and_si128(bytes, half));
        let high = _mm_shuffle_epi8(high_products, _mm_and_si128(_mm_srli_epi64::<4>(bytes), half));
        let sum = _mm_xor_si128(load_16(target), _mm_xor_si128(low, high));
        // SAFETY: the target has 16 bytes, and the store needs no alignment.
        unsafe { _mm_storeu_si128(target.as_mut_ptr().cast(), sum) };
    }
    multiply_add_bytes(target_rest, source_rest, products);
}

#[target_feature(enable = "avx2")]
fn with_avx2(target: &mut [u8], source: &[u8], products: &Products) {
    let low_products = _mm256_broadcastsi128_si256(load_16(&products.low));
    let high_products = _mm256_broadcastsi128_si256(load_16(&products.high));
    let half = _mm256_set1_epi8(0xf);
    let (targets, target_rest) = target.as_chunks_mut::<32>();
    let (sources, source_rest) = source.as_chunks::<32>();
    for (target, source) in targets.iter_mut().zip(sources) {
        let bytes = load_32(source);
        let low = _mm256_shuffle_epi8(low_products, _mm256_and_si256(bytes, half));
        let high = _mm256_shuffle_epi8(high_products, _mm256_and_si256(_mm256_srli_epi64::<4>(bytes), half));
        let sum = _mm256_xor_si256(load_32(target), _mm256_xor_si256(low, high));
        // SAFETY: the target has 32 bytes, and the store needs no alignment.
        unsafe { _mm256_storeu_si256(target.as_mut_ptr().cast(), sum) };
    }
    multiply_add_bytes(target_rest, source_rest, products);
}

fn load_16(bytes: &[u8; 16]) -> __m128i {
    // SAFETY: there are 16 bytes, and the load needs no alignment.
    unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) }
}

#[target_feature(enable = "avx2")]
fn load_32(bytes: &[u8; 32]) -> __m256i {
    // SAFETY: there are 32 bytes, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
}
