#pragma once

// Both ends of a call to another subject, which is a service. The request's body is the step that made it.
// With a Troth that has no services, no_remote.cpp stands in for remote.cpp.

#include "tests/gauntlet/subject/plan.hpp"

#include <troth/manager.hpp>

#include <boost/asio/any_io_executor.hpp>

#include <memory>
#include <string>

namespace gauntlet {

[[nodiscard]] bool has_services();

/// Carries out a `request` step. The service's url is in the variable GAUNTLET_URL_ and its name.
troth::Task<> request(troth::Manager& manager, troth::Scope& scope, const Step& step);

/// Joins each request that comes to HOST:PORT, for as long as the result lives.
[[nodiscard]] std::shared_ptr<void> take_requests(troth::Manager& manager, const std::string& address,
                                                  const boost::asio::any_io_executor& loop);

}  // namespace gauntlet
