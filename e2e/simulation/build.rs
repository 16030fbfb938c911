//! The `getrandom` crate looks its function up at run time, and must find the simulation's.

fn main() {
    println!("cargo:rustc-link-arg-bins=-Wl,--export-dynamic-symbol=getrandom");
}
