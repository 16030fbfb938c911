//! The error of reading or issuing a credential.

use std::io;

/// Why a credential or an authority cannot be used. It never quotes what was being read, which may be a key.
#[derive(Debug, thiserror::Error)]
pub enum BadCredential {
    #[error("it has no {0} in PEM form")]
    Lacks(&'static str),
    #[error("its PEM text is damaged")]
    Damaged,
    #[error("its first certificate was not issued by CPFS, or is of a later version")]
    Unknown,
    #[error("it is not from `cpfs authority create`")]
    NoAuthority,
    #[error("it has a newer format; upgrade CPFS")]
    Newer,
    #[error("its certificate is not that of a CA")]
    NotForSigning,
    #[error("its key cannot be used with its certificate: {0}")]
    Key(#[from] rustls::Error),
    #[error("no certificate can be made with it: {0}")]
    Issue(#[from] rcgen::Error),
    #[error(
        "what it issues is not accepted ({0}); use a CA with no name constraints, and no repeated part in its name"
    )]
    Unverifiable(rustls::Error),
    #[error(transparent)]
    Read(#[from] io::Error),
}
