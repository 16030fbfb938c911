//! Who is at the other end of a connection, and the certificates that prove it. See docs/security.md.
//!
//! - An *authority* is a cluster's CA. Its *realm* tells apart clusters that share a CA.
//! - A *credential* is what an authority issues: a certificate, its key, and the CAs to trust.
//! - An *identity* is the role that a certificate gives its holder.
//! - A *token* is the metadata service's word to the data servers that a file is in a volume.

mod authority;
mod certificate;
mod credential;
mod error;
mod identity;
mod keyring;
mod pem_text;
mod private_file;
mod provider;
#[cfg(test)]
mod tests;
mod tokens;

pub use self::authority::{Authority, LONGEST_LIFETIME, RENEWED_LIFETIME};
pub(crate) use self::certificate::{CertificateInfo, SERVER_NAME};
pub use self::credential::Credential;
pub use self::error::BadCredential;
pub use self::identity::Identity;
pub(crate) use self::keyring::{Keyring, Load};
pub use self::private_file::write_private;
pub use self::provider::PROVIDER;
pub use self::tokens::{Grant, TokenKey, Tokens};
