//! The input is a mkfile, and a makefile for am.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| mamfrom::read_without_effects(file));
