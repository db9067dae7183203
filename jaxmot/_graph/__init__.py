"""Planning in plain Python: junction trees and message schedules."""
