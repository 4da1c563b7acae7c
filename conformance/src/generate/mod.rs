//! The generator of cases.
//!
//! A seed picks a theme and a mix of settings (`mix.rs`). The case is then a run of phases
//! (`phases.rs`), written through a script that keeps it valid (`script.rs`), until its budget is
//! spent. No reply feeds back, so the same seed and `Hello` always give the same case.

mod contention;
mod delivery;
mod dice;
mod faults;
mod keys;
mod menu;
mod mix;
mod needs;
mod phases;
mod programs;
mod races;
mod ranges;
mod script;
mod spaces;
mod storage;
mod values;

use arbitrary::Unstructured;
use proptest::prelude::{Strategy, any};

use self::dice::Dice;
pub(crate) use self::menu::{Ingredient, Menu, Omissions};
use self::mix::{Mix, Theme};
use self::script::Script;
use crate::protocol::{Hello, Scenario};

/// What a case from a fuzzer's bytes may cost.
const TAPE_BUDGET: usize = 2000;

impl Menu {
    /// The case of `seed`.
    pub(crate) fn case(&self, seed: u64) -> Scenario {
        // Multiples of the golden ratio spread evenly, so any few dozen seeds in a row, or at a
        // stride, have each theme in its proportion.
        let themes = Theme::weights(self);
        let total = themes.iter().map(|(_, weight)| *weight as u64).sum::<u64>();
        let point = ((seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) * total) >> 32;
        let theme = dice::at_weight(&themes, point as usize);
        let mut dice = Dice::new(seed, None);
        let budget = dice.scale(theme.budget());
        self.compose(seed, dice, theme, budget)
    }

    /// A case that costs about `budget` plain steps, and has no bulk.
    pub(crate) fn small_case(&self, seed: u64, budget: usize, tape: Option<&[u8]>) -> Scenario {
        let mut dice = Dice::new(seed, tape);
        let theme = dice.weighted(&Theme::small_weights(self));
        self.compose(seed, dice, theme, budget)
    }

    /// A small case that is sure to have many overlapping updates of a few keys.
    pub(crate) fn hot_case(&self, seed: u64, budget: usize) -> Scenario {
        self.compose(seed, Dice::new(seed, None), Theme::HotKeys, budget)
    }

    fn compose<'a>(
        &'a self,
        seed: u64,
        mut dice: Dice<'a>,
        theme: Theme,
        budget: usize,
    ) -> Scenario {
        let mix = Mix::draw(&mut dice, self, theme);
        let mut script = Script::new(dice, self, mix, budget);
        script.compose();
        let mut scenario = Scenario::new(script.steps);
        scenario.seed = seed;
        scenario
    }
}

impl Scenario {
    /// The case that a check runs for this case seed, on a subject with this `hello`.
    pub fn generate(hello: &Hello, seed: u64) -> Self {
        Menu::new(hello, &Omissions::default()).case(seed)
    }

    /// A case for a subject with this `hello`, whose every choice is made by a fuzzer's bytes. It uses
    /// all that are left.
    pub fn arbitrary(hello: &Hello, bytes: &mut Unstructured<'_>) -> arbitrary::Result<Self> {
        let seed = bytes.arbitrary::<u16>()?;
        let tape = bytes.bytes(bytes.len())?;
        let menu = Menu::new(hello, &Omissions::default());
        Ok(menu.small_case(seed.into(), TAPE_BUDGET, Some(tape)))
    }

    /// Cases for a subject with this `hello`, as a proptest strategy.
    pub fn strategy(hello: &Hello) -> impl Strategy<Value = Self> + use<> {
        let menu = Menu::new(hello, &Omissions::default());
        let inputs = (any::<u16>(), proptest::collection::vec(any::<u8>(), 0..1024));
        inputs.prop_map(move |(seed, tape)| menu.small_case(seed.into(), TAPE_BUDGET, Some(&tape)))
    }
}
