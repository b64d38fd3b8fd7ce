#pragma once

#include <troth/text.hpp>

#include <atomic>
#include <functional>
#include <string>
#include <thread>
#include <vector>

namespace test {

/// Runs the trials on several threads, where Catch2's assertions cannot be used. A trial gets its number and
/// that of its thread, and fails by throwing. Gives a line for each that failed.
inline std::string failures_of(std::size_t trials, std::size_t lanes,
                               const std::function<void(std::size_t trial, std::size_t lane)>& run) {
  std::vector<std::string> lines(trials);
  std::atomic<std::size_t> next = 0;
  std::vector<std::jthread> threads;
  threads.reserve(lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    threads.emplace_back([&, lane] {
      for (std::size_t trial = 0; (trial = next++) < trials;) {
        try {
          run(trial, lane);
        } catch (...) {
          lines[trial] = troth::printable(troth::describe(std::current_exception())) + "\n";
        }
      }
    });
  }
  threads.clear();
  std::string all;
  for (const std::string& line : lines) all += line;
  return all;
}

}  // namespace test
