//! Seeded random programs, whose results on CPFS must be ones that a local filesystem could give.

mod files;
mod names;
