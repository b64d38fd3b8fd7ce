#include "tests/gauntlet/subject/events.hpp"

#include <nlohmann/json.hpp>

#include <chrono>
#include <iostream>
#include <mutex>
#include <string>

namespace gauntlet {

void emit(std::string_view kind, std::initializer_list<Field> fields) {
  const std::chrono::duration<double> now = std::chrono::steady_clock::now().time_since_epoch();
  nlohmann::json event{{"kind", kind}, {"at", now.count()}};
  for (const auto& [name, value] : fields) event[std::string{name}] = value;
  const std::string line = event.dump(-1, ' ', true, nlohmann::json::error_handler_t::replace) + '\n';

  static std::mutex mutex;
  const std::lock_guard lock{mutex};
  std::cout << line << std::flush;
}

}  // namespace gauntlet
