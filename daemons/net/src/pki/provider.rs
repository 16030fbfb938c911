//! The cryptography that TLS uses.

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, ring};

/// Our cipher suites and key exchanges. The provider is handed to each use and never installed, so no other
/// library's choice can clash with it.
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    use ring::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256};
    let cipher_suites = vec![TLS13_AES_128_GCM_SHA256, TLS13_CHACHA20_POLY1305_SHA256];
    #[expect(deprecated, reason = "it has no post-quantum key exchange, which docs/security.md says")]
    let provider = ring::default_provider();
    // The provider would offer P-384 first.
    let kx_groups = vec![ring::kx_group::X25519, ring::kx_group::SECP256R1, ring::kx_group::SECP384R1];
    Arc::new(CryptoProvider { cipher_suites, kx_groups, ..provider })
});
