//! The fuzz target for the makefile readers. Each input is read twice: as a mkfile, and as a
//! makefile for am (a very small make).

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| mamfrom::read_without_effects(file));
