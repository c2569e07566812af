//! Hands libFuzzer's inputs to the target that FUZZ_TARGET names.

#![no_main]

use std::sync::LazyLock;

use panalab_fuzz::Target;

static CHOSEN: LazyLock<Target> = LazyLock::new(panalab_fuzz::chosen);

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&CHOSEN), |input: &[u8]| (CHOSEN.run)(input));
