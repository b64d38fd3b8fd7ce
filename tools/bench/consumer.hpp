#pragma once

#include <string>

namespace bench {

/// Takes that many messages from the broker's queue. Throws if none comes for a minute.
void consume(std::string url, const char* queue, int count);

}  // namespace bench
