#pragma once

// Metrics through prometheus-cpp. Link troth::prometheus. docs/metrics.md lists them.

#include <troth/listener.hpp>

#include <memory>
#include <string>

namespace prometheus {
class Registry;
}

namespace troth {

/// A listener for ManagerOptions that keeps metrics in the registry, each with the label `manager`.
/// It opens no port: to serve the registry is up to the application. It keeps the registry alive.
[[nodiscard]] std::shared_ptr<Listener> prometheus_listener(std::shared_ptr<prometheus::Registry> registry,
                                                            const std::string& manager = "troth");

}  // namespace troth
