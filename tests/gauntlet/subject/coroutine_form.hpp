#pragma once

#include "tests/gauntlet/subject/plan.hpp"

#include <troth/asio.hpp>

namespace gauntlet {

boost::asio::awaitable<void> async_play(troth::Manager& manager, troth::Scope& scope,
                                        const std::vector<Step>& steps);

/// Runs a `transact` step as a coroutine, and reports its outcome.
boost::asio::awaitable<void> async_transact(troth::Manager& manager, Step plan);

}  // namespace gauntlet
