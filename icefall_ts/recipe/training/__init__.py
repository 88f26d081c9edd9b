"""The tasks that align, grow trees and train systems."""
