#include "base/adapter.hpp"

#include <troth/queue.hpp>

namespace troth::config {
namespace {

ResourceBuilder read_queue(Settings& settings, const Adapters& /*all*/) {
  constexpr std::uint64_t largest_message = std::uint64_t{1} << 30U;
  const std::filesystem::path path = settings.required(&Settings::path, "path");
  QueueOptions options;
  options.max_deliveries = settings.count("max_deliveries", 1, UINT32_MAX).value_or(options.max_deliveries);
  options.max_message_bytes =
      settings.count("max_message_bytes", 1, largest_message).value_or(options.max_message_bytes);
  options.redelivery_pause = settings.duration("redelivery_pause").value_or(options.redelivery_pause);
  options.count_crashes = settings.flag("count_crashes").value_or(options.count_crashes);
  return [path, options](Manager& manager, const std::string& name, Access access) mutable {
    options.access = access;
    manager.add<Queue>(name, path, options);
  };
}

SinkBuilder read_sink(Settings& outbox) {
  const std::optional<std::string> queue = outbox.text("queue");
  if (!queue) return nullptr;
  return [queue](Manager& manager) { return manager.get<Queue>(*queue).sink(); };
}

}  // namespace

Adapter queue_adapter() {
  return {.types = {"queue"}, .read = read_queue, .is_a_queue = true, .read_sink = read_sink};
}

}  // namespace troth::config
