//! Which cases of a check get a campaign of faults, and which.

use super::Check;
use crate::generate::{Ingredient, Menu};
use crate::protocol::{Campaign, DiskKind, Error, Feature, Hello, Scenario};
use crate::report::Failure;
use crate::subject::Driver;

/// A program that makes a promise about the disk has this share of its cases tried under faults, which
/// comes to about half of the time.
pub(super) const PROGRAM_ONE_IN: u64 = 16;

impl Check {
    /// Tries one case in `one_in` under one of these campaigns of faults. Only those count that
    /// [apply](Campaign::applies_to) to a [`BuiltIn`](crate::BuiltIn), or that test a promise of a
    /// [program](Self::command). Unless `one_in` is 1, a program must make a promise about the disk.
    pub fn faults(self, campaigns: impl IntoIterator<Item = Campaign>, one_in: u64) -> Self {
        Self { campaigns: campaigns.into_iter().collect(), campaign_one_in: one_in.max(1), ..self }
    }

    /// Holds a program to a promise that it does not claim.
    pub fn with(mut self, feature: Feature) -> Self {
        self.with.insert(feature);
        self
    }

    /// Says what a power loss may do to a program's files. The default is [`DiskKind::Ext4`].
    pub fn disk(self, disk: DiskKind) -> Self {
        Self { disk: Some(disk), ..self }
    }

    /// Replays `scenario` under each of these campaigns that applies, in place of its own.
    pub fn replay_under(
        &self,
        campaigns: &[Campaign],
        scenario: &Scenario,
    ) -> Result<Option<Failure>, Error> {
        let mut check = self.clone().faults(campaigns.iter().copied(), 1);
        check.with.extend(&scenario.with);
        let driver = check.launch(&check.patience)?;
        let campaigns = check.campaigns_for(&*driver, driver.hello());
        if campaigns.is_empty() {
            return Err(no_campaign(driver.hello()));
        }
        drop(driver);
        let under = |campaign| {
            let mut scenario = scenario.clone();
            scenario.faults = Some(campaign);
            self.replay(&scenario).transpose()
        };
        campaigns.into_iter().find_map(under).transpose()
    }

    /// Whether all its time is for faults.
    pub(super) fn is_all_faults(&self) -> bool {
        self.campaign_one_in == 1 && !self.campaigns.is_empty()
    }

    /// Whether faults were asked for, so that without them there is no verdict.
    pub(super) fn needs_faults(&self) -> bool {
        self.is_all_faults() || self.with.iter().any(|feature| feature.is_about_the_disk())
    }

    /// The campaigns that apply to a subject, of whose features `hello` has those that are not left out.
    fn campaigns_for(&self, driver: &dyn Driver, hello: &Hello) -> Vec<Campaign> {
        let is_asked =
            self.is_all_faults() || hello.features.iter().any(|it| it.is_about_the_disk());
        let applies = |campaign: &Campaign| match driver.simulated() {
            Some(simulated) => {
                campaign.applies_to(simulated.store) && hello.has(Feature::Persistent)
            }
            None => driver.is_a_program() && is_asked && campaign.applies_to_program(hello),
        };
        self.campaigns.iter().copied().filter(applies).collect()
    }

    /// The campaigns that its cases may get.
    pub(super) fn campaigns(
        &self,
        driver: &dyn Driver,
        menu: &Menu,
    ) -> Result<Vec<Campaign>, Error> {
        let mut campaigns = self.campaigns_for(driver, &menu.hello);
        campaigns
            .retain(|&campaign| menu.allows(Ingredient::Faults) && menu.allows_campaign(campaign));
        let is_in_vain = driver.is_a_program() && self.is_all_faults() && campaigns.is_empty();
        if is_in_vain { Err(no_campaign(&menu.hello)) } else { Ok(campaigns) }
    }

    /// The case of `seed`, if it is one of those that get one of `campaigns`.
    pub(super) fn faulty_case(
        &self,
        campaigns: &[Campaign],
        menu: &Menu,
        seed: u64,
    ) -> Option<Scenario> {
        let weight =
            |it: Campaign| if self.is_built_in { it.weight() } else { it.weight_for_program() };
        let lots =
            Vec::from_iter(campaigns.iter().flat_map(|&it| std::iter::repeat_n(it, weight(it))));
        // Drawn and not counted off, so that no shard's stride meets all of them or none.
        let mut rng = fastrand::Rng::with_seed(!seed);
        if rng.u64(..self.campaign_one_in) > 0 {
            return None;
        } else if self.is_built_in {
            return Some(rng.choice(lots)?.case(menu, seed));
        }
        // A program gets few cases. Multiples of the golden ratio give any dozen each campaign's share.
        let lot = ((seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) * lots.len() as u64) >> 32;
        let mut case = lots.get(lot as usize)?.program_case(menu, seed);
        case.disk = Some(self.disk.unwrap_or_default());
        Some(case)
    }
}

fn no_campaign(hello: &Hello) -> Error {
    Error::Usage(format!(
        "none of these faults applies to {}. A program gets `kill` and `recovery` if it has the feature \
         `survives_kill`, `power_loss` with `survives_power_loss` or `prefix_after_power_loss`, and \
         `failed_calls` and `full_disk` with `survives_io_errors`. `--with` holds it to one that it \
         does not claim",
        crate::protocol::show::text(&hello.name),
    ))
}
