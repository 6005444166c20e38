// odometry FOLDER: reads what `tilio extract` wrote, and prints a TUM line for each scan.

#include <algorithm>
#include <cinttypes>
#include <cmath>
#include <cstdio>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <map>
#include <sstream>
#include <tilio/tilio.hpp>
#include <vector>

namespace fs = std::filesystem;

struct Point {
  float x, y, z, intensity, time;
};

struct Sample {
  tilio::Vector gyro, accel;
};

std::vector<Point> read_cloud(const fs::path& path) {
  std::ifstream file(path, std::ios::binary);
  std::string line, fields;
  while (std::getline(file, line) && line != "DATA binary") {
    if (line.rfind("FIELDS", 0) == 0) fields = line;
  }
  const bool has_times = fields == "FIELDS x y z intensity time";
  if (!file || (!has_times && fields != "FIELDS x y z intensity")) {
    throw std::runtime_error(path.string() + " is not a cloud of `tilio extract`");
  }
  std::vector<Point> points;
  Point point{};
  while (file.read(reinterpret_cast<char*>(&point), sizeof(float) * (has_times ? 5 : 4))) points.push_back(point);
  return points;
}

std::map<int64_t, Sample> read_imu(const fs::path& path) {
  std::map<int64_t, Sample> samples;
  std::ifstream file(path);
  for (std::string line; std::getline(file, line);) {
    std::replace(line.begin(), line.end(), ',', ' ');
    std::istringstream cells(line);
    int64_t stamp;
    Sample it;
    if (cells >> stamp >> it.gyro[0] >> it.gyro[1] >> it.gyro[2] >> it.accel[0] >> it.accel[1] >> it.accel[2]) {
      samples[stamp] = it;
    }
  }
  return samples;
}

// The file has lidar_from_imu as a matrix by rows, and the settings want its inverse with a quaternion.
std::string mounting_as_yaml(const fs::path& path) {
  std::ifstream file(path);
  std::string label;
  double r[3][3], t[3];
  file >> label;
  for (auto& row : r) file >> row[0] >> row[1] >> row[2];
  if (!(file >> label >> t[0] >> t[1] >> t[2])) return "";

  // Each row of this table is the quaternion times four times one of its parts. The largest part divides best.
  const double products[4][4] = {
      {1 + r[0][0] - r[1][1] - r[2][2], r[0][1] + r[1][0], r[0][2] + r[2][0], r[1][2] - r[2][1]},
      {r[0][1] + r[1][0], 1 - r[0][0] + r[1][1] - r[2][2], r[1][2] + r[2][1], r[2][0] - r[0][2]},
      {r[0][2] + r[2][0], r[1][2] + r[2][1], 1 - r[0][0] - r[1][1] + r[2][2], r[0][1] - r[1][0]},
      {r[1][2] - r[2][1], r[2][0] - r[0][2], r[0][1] - r[1][0], 1 + r[0][0] + r[1][1] + r[2][2]}};
  int largest = 0;
  for (int part = 1; part < 4; ++part) {
    if (products[part][part] > products[largest][largest]) largest = part;
  }
  std::ostringstream yaml;
  yaml.precision(17);
  yaml << "lidar_in_imu.rotation: [";
  for (double product : products[largest]) yaml << product / (2 * std::sqrt(products[largest][largest])) << ", ";
  yaml << "]\nlidar_in_imu.translation: [";
  for (int axis = 0; axis < 3; ++axis) yaml << -(r[0][axis] * t[0] + r[1][axis] * t[1] + r[2][axis] * t[2]) << ", ";
  return yaml.str() + "]\n";
}

// A restart replaces the poses after its stamp.
void collect(tilio::Pipeline& pipeline, std::map<int64_t, tilio::Pose>& poses) {
  while (const auto update = pipeline.pop()) {
    if (update->is_restart) {
      poses.erase(poses.upper_bound(update->stamp), poses.end());
    } else {
      poses[update->stamp] = update->world_from_lidar;
    }
  }
}

void run(const fs::path& folder) {
  std::map<int64_t, fs::path> clouds;
  for (const auto& entry : fs::directory_iterator(folder)) {
    if (entry.path().extension() == ".pcd") clouds[std::stoll(entry.path().stem())] = entry.path();
  }
  const auto samples = read_imu(folder / "imu.csv");
  tilio::Pipeline pipeline(samples.empty() ? "imu_topic: none" : mounting_as_yaml(folder / "calib_imu_to_velo.txt"));
  for (const auto& [stamp, sample] : samples) pipeline.push_imu(stamp, sample.accel, sample.gyro);

  std::map<int64_t, tilio::Pose> poses;
  for (const auto& [stamp, path] : clouds) {
    const auto cloud = read_cloud(path);
    if (cloud.empty()) continue;
    pipeline.push_scan(stamp, tilio::Points(cloud).intensity(&cloud[0].intensity).time(&cloud[0].time));
    collect(pipeline, poses);
  }
  pipeline.finish();
  collect(pipeline, poses);

  for (const auto& [stamp, pose] : poses) {
    std::printf("%" PRId64 ".%09" PRId64, stamp / 1000000000, stamp % 1000000000);
    for (double value : pose.translation) std::printf(" %.6f", value);
    for (double value : pose.rotation) std::printf(" %.9f", value);
    std::printf("\n");
  }
  const auto [verdict, warnings] = pipeline.verdict();
  if (verdict != TILIO_VERDICT_GOOD) std::cerr << "the poses are in doubt: " << warnings << "\n";
}

int main(int count, char** arguments) {
  if (count != 2) {
    std::cerr << "usage: odometry FOLDER\n";
    return 2;
  }
  try {
    run(arguments[1]);
  } catch (const std::exception& error) {
    std::cerr << "error: " << error.what() << "\n";
    return 1;
  }
}
